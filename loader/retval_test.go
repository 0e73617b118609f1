package loader

import (
	"testing"

	"github.com/cilium/ebpf/asm"

	"shunt/bpf"
)

// Linux 7.2 refuses a call of bpf_set_retval unless it can tell that the argument is from -4095 to 0.
// The probe makes the very call that the programs do, so that they load wherever it does.
func TestEveryCallOfSetRetvalHasAConstantErrno(t *testing.T) {
	spec, err := bpf.LoadShunt()
	if err != nil {
		t.Fatal(err)
	}
	all := map[string]asm.Instructions{"the probe": setsErrno}
	for name, program := range spec.Programs {
		all[name] = program.Instructions
	}
	callers, want := map[string]bool{}, setsErrno[0]
	for name, instructions := range all {
		for i, in := range instructions {
			if !in.IsBuiltinCall() || asm.BuiltinFunc(in.Constant) != asm.FnSetRetval {
				continue
			}
			callers[name] = true
			if got := instructions[max(i-1, 0)]; got.OpCode != want.OpCode || got.Dst != asm.R1 || got.Constant != want.Constant {
				t.Errorf("%s calls it after %v, and the probe after %v", name, got, want)
			}
		}
	}
	if want.OpCode != asm.Mov.Op32(asm.ImmSource) || want.Constant < -4095 || want.Constant > 0 {
		t.Errorf("%v does not load an errno", want)
	}
	if len(callers) != 5 {
		t.Errorf("it is called by %v, want the probe and the connect and sendmsg programs", callers)
	}
}
