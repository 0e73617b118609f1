package bpf_test

import (
	"maps"
	"testing"

	"github.com/cilium/ebpf/asm"

	"shunt/bpf"
)

// A chain of calls may use 512 bytes of stack. Older verifiers, such as Linux 6.1's, count each
// frame as a multiple of 32 bytes, and so refuse programs that newer ones load.
const stackLimit, frameUnit = 512, 32

type function struct {
	frame int
	calls []string
}

func functions(instructions asm.Instructions) map[string]*function {
	all := map[string]*function{}
	var current *function
	pointsToFrame := map[asm.Register]bool{}
	for _, in := range instructions {
		if in.Symbol() != "" {
			current = &function{frame: 1}
			all[in.Symbol()] = current
		}
		switch class := in.OpCode.Class(); {
		case in.IsFunctionCall():
			current.calls = append(current.calls, in.Reference())
		case class.IsLoad() && in.Src == asm.RFP, class.IsStore() && in.Dst == asm.RFP:
			current.frame = max(current.frame, -int(in.Offset))
		case class.IsALU():
			if pointsToFrame[in.Dst] && in.OpCode == asm.Add.Op(asm.ImmSource) {
				current.frame = max(current.frame, -int(in.Constant))
			}
			pointsToFrame[in.Dst] = in.OpCode == asm.Mov.Op(asm.RegSource) && in.Src == asm.RFP
		}
	}
	return all
}

// deepest returns the chain of calls from name that uses the most stack, and its bytes.
func deepest(all map[string]*function, name string) (chain []string, size int) {
	for _, callee := range all[name].calls {
		if c, s := deepest(all, callee); s > size {
			chain, size = c, s
		}
	}
	return append([]string{name}, chain...), size + (all[name].frame+frameUnit-1)/frameUnit*frameUnit
}

func TestStackFitsOlderKernels(t *testing.T) {
	spec, err := bpf.LoadShunt()
	if err != nil {
		t.Fatal(err)
	}
	inbound, err := bpf.LoadInbound()
	if err != nil {
		t.Fatal(err)
	}
	maps.Copy(spec.Programs, inbound.Programs)
	for name, program := range spec.Programs {
		chain, size := deepest(functions(program.Instructions), name)
		if size > stackLimit {
			t.Errorf("%v uses %d bytes of stack, and the limit is %d", chain, size, stackLimit)
		}
	}
}
