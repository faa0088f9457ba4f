package tcx

import (
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// loadWithoutPerfmon loads programs without CAP_PERFMON, as a reload does. The verifier then
// also follows mispredicted branches.
func loadWithoutPerfmon(spec *ebpf.CollectionSpec) (loaded *ebpf.Collection, err error) {
	result := make(chan error)
	load := func() (err error) {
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
		loaded, err = ebpf.NewCollection(spec)
		return err
	}
	onSpareThread(func() { result <- load() })
	err = <-result
	return loaded, err
}

// Where a mispredicted branch would be unsafe, Linux 6.17 inserts a barrier, but earlier kernels
// refuse the program. The only barriers that all kernels insert are those after a store.
func TestProgramsNeedNoBarrierThatOlderKernelsLack(t *testing.T) {
	for folder, counters := range map[string][]string{"kernel": {"traffic", "path_traffic"}, "overlay": {"traffic"}} {
		spec, err := ebpf.LoadCollectionSpec("../" + folder + "/bpf_bpfel.o")
		if err == nil {
			err = Prepare(spec, [16]byte{1}, counters...)
		}
		if err != nil {
			t.Fatal(err)
		}
		loaded, err := loadWithoutPerfmon(spec)
		if err != nil {
			t.Fatal(err)
		}
		requireOnlyBarriersAfterStores(t, loaded)
		loaded.Close()
	}
}

func requireOnlyBarriersAfterStores(t *testing.T, loaded *ebpf.Collection) {
	t.Helper()
	const barrier = asm.OpCode(0xc2) // BPF_ST | BPF_NOSPEC
	for _, program := range loaded.Programs {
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
