package rundir

import (
	"errors"
	"net"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestLetPassExposesNothing(t *testing.T) {
	d := Dir(t.TempDir())
	mode := func() os.FileMode {
		info, err := os.Stat(string(d))
		if err != nil {
			t.Fatal(err)
		}
		return info.Mode().Perm()
	}
	key := d.Path("tls.key")
	if err := errors.Join(os.Chmod(string(d), 0o700), d.Create(), os.WriteFile(key, nil, 0o600), os.Chmod(key, 0o644)); err != nil {
		t.Fatal(err)
	}
	if err := d.LetPass(); err == nil || !strings.Contains(err.Error(), key) || mode() != 0o700 {
		t.Errorf("with a readable file: mode %o, and %v", mode(), err)
	}
	if err := errors.Join(os.Chmod(key, 0o600), d.LetPass()); err != nil || mode() != 0o711 {
		t.Errorf("with none: mode %o, and %v", mode(), err)
	}
}

func TestThePublicSocketTakesNoDescriptors(t *testing.T) {
	d := Dir(t.TempDir())
	listener, err := d.ListenToAll(UnitSocket)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	conn, err := d.Dial(t.Context(), "unix", UnitSocket)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	file, err := conn.(*net.UnixConn).File()
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if _, err := unix.GetsockoptInt(int(file.Fd()), unix.SOL_SOCKET, unix.SO_PASSRIGHTS); err != nil {
		t.Skip("this kernel cannot refuse them")
	}
	if _, _, err := conn.(*net.UnixConn).WriteMsgUnix([]byte{0}, unix.UnixRights(0), nil); !errors.Is(err, unix.EPERM) {
		t.Errorf("got %v", err)
	}
}
