package pods

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/containerd/nri/pkg/adaptation"
	"github.com/containerd/nri/pkg/api"
	"github.com/containerd/nri/pkg/net/multiplex"
	"golang.org/x/sys/unix"
)

const patience = time.Minute

// startRuntime serves NRI by the library that containerd and CRI-O use.
func startRuntime(t *testing.T, socket string, all ...*api.PodSandbox) {
	adaptation.SetPluginRequestTimeout(patience)
	adaptation.SetPluginRegistrationTimeout(patience)
	runtime, err := adaptation.New("test", "1",
		func(ctx context.Context, plugin adaptation.SyncCB) error {
			_, err := plugin(ctx, all, nil)
			return err
		},
		func(context.Context, []*api.ContainerUpdate) ([]*api.ContainerUpdate, error) { return nil, nil },
		adaptation.WithSocketPath(socket), adaptation.WithPluginPath(t.TempDir()), adaptation.WithPluginConfigPath(t.TempDir()))
	must(t, err)
	must(t, runtime.Start())
	t.Cleanup(runtime.Stop)
}

// acceptAndDie passes on a runtime's answer to the registration, and none of the calls that follow it.
func acceptAndDie(t *testing.T, plugin net.Conn, listener net.Listener) {
	socket := filepath.Join(t.TempDir(), "s")
	startRuntime(t, socket)
	runtime, err := net.Dial("unix", socket)
	must(t, err)
	defer runtime.Close()
	go func() { _, _ = io.Copy(runtime, plugin) }()
	for {
		var header struct{ Stream, Size uint32 }
		must(t, binary.Read(runtime, binary.BigEndian, &header))
		frame := make([]byte, header.Size)
		_, err := io.ReadFull(runtime, frame)
		if must(t, err); multiplex.ConnID(header.Stream) == multiplex.RuntimeServiceConn {
			must(t, binary.Write(plugin, binary.BigEndian, header))
			_, err := plugin.Write(frame)
			must(t, errors.Join(err, listener.Close(), plugin.Close()))
			return
		}
	}
}

func TestARuntimeThatDiesAsThePluginRegisters(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid).start()
	r.opts.NRISocket = filepath.Join(t.TempDir(), "s")
	dying, err := net.Listen("unix", r.opts.NRISocket)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- r.Run(ctx, r.table.For("pod")) }()
	defer func() {
		cancel()
		must(t, <-ended)
	}()
	conn, err := dying.Accept()
	must(t, err)
	acceptAndDie(t, conn, dying)

	startRuntime(t, r.opts.NRISocket, b.account())
	for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
		if _, steered := b.steering(); steered {
			break
		} else if time.Now().After(deadline) {
			t.Fatal("the plugin has not registered with the next runtime")
		}
	}
}

func TestANamespaceThatIsMountedOnlyForTheRuntime(t *testing.T) {
	r := newRig(t)
	b := r.newBox(uid)
	// The runtime's mount namespace keeps what is unmounted here.
	runtime := exec.Command("sleep", "300")
	runtime.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	must(t, runtime.Start())
	defer func() { _, _ = runtime.Process.Kill(), runtime.Wait() }()
	b.unmount()
	r.runtimePID = runtime.Process.Pid
	b.announce()
	r.wantOnly("with no process", b)
}
