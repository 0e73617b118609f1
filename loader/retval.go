package loader

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// setsErrno refuses a connect as the programs do. The probe of package features would pass
// the helper the context, and from Linux 7.2 on the verifier wants an errno there.
var setsErrno = asm.Instructions{
	asm.Mov.Imm32(asm.R1, -int32(unix.ECONNREFUSED)),
	asm.FnSetRetval.Call(),
	asm.Mov.Imm(asm.R0, 0),
	asm.Return(),
}

// CanSetErrno reports whether the kernel lets the programs choose the error of a call that they refuse.
func CanSetErrno() bool {
	program, err := ebpf.NewProgramWithOptions(&ebpf.ProgramSpec{
		Type: ebpf.CGroupSockAddr, AttachType: ebpf.AttachCGroupInet4Connect, Instructions: setsErrno, License: "Apache-2.0",
	}, ebpf.ProgramOptions{LogDisabled: true})
	return err == nil && program.Close() == nil
}
