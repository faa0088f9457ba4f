package kernel

import (
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
)

// loadWithoutPerfmon loads the programs without CAP_PERFMON, as a reload away from datapath = "socket" does. The verifier then
// also follows mispredicted branches.
func loadWithoutPerfmon(objects *programs) error {
	result := make(chan error)
	load := func() error {
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var sets [2]unix.CapUserData
		for _, capability := range []int{unix.CAP_NET_ADMIN, unix.CAP_BPF} {
			set := &sets[capability/32]
			set.Permitted |= 1 << (capability % 32)
			set.Effective = set.Permitted
		}
		if err := unix.Capset(&header, &sets[0]); err != nil {
			return err
		}
		return objects.load(hashKey)
	}
	tcx.OnSpareThread(func() { result <- load() })
	return <-result
}

// Where a mispredicted branch would be unsafe, Linux 6.17 inserts a barrier, but earlier kernels
// refuse the program. The only barriers that all kernels insert are those after a store.
func TestProgramsNeedNoBarrierThatOlderKernelsLack(t *testing.T) {
	objects := programs{store: new(store.Store)}
	if err := loadWithoutPerfmon(&objects); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = objects.Close() }()

	const barrier = asm.OpCode(0xc2) // BPF_ST | BPF_NOSPEC
	for _, program := range []*ebpf.Program{objects.Encapsulate, objects.Decapsulate, objects.NearIngress, objects.FarIngress} {
		info, err := program.Info()
		if err != nil {
			t.Fatal(err)
		}
		instructions, err := info.Instructions()
		if err != nil {
			t.Fatal(err)
		}
		for i := 1; i < len(instructions); i++ {
			if before := instructions[i-1]; instructions[i].OpCode == barrier && !before.OpCode.Class().IsStore() {
				t.Errorf("%s needs a barrier after instruction %d, %v", info.Name, i-1, before)
			}
		}
	}
}
