package tcx

import (
	"errors"
	"fmt"
	"math/bits"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// maxRows bounds the counters' memory on a host with many CPUs.
const maxRows = 16

// Prepare sets the constants of bpf/program.h and bpf/siphash.h, and gives the named maps of counters a row for each CPU.
func Prepare(spec *ebpf.CollectionSpec, hashKey [16]byte, counters ...string) error {
	cpus, err := ebpf.PossibleCPU()
	if err != nil {
		return err
	}
	rows := min(uint32(1)<<bits.Len(uint(cpus-1)), maxRows)
	for _, name := range counters {
		spec.Maps[name].MaxEntries = rows * Slots
	}
	return errors.Join(
		spec.Variables["row_mask"].Set(rows-1),
		spec.Variables["rows_shared"].Set(cpus > maxRows),
		spec.Variables["hash_key"].Set(hashKey),
		spec.Variables["keeps_inner_route"].Set(!LinuxAtLeast(6, 18)),
	)
}

// Probe attaches to index 0, which no link has. Only an attempt shows whether the kernel has TCX.
func Probe() error {
	program, err := newClassifier()
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }()
	_, err = link.AttachTCX(link.TCXOptions{Program: program, Attach: ebpf.AttachTCXEgress})
	if errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}

// ExplainLoadError turns a failure to load programs into what the host lacks, where that is known. subject names what needs them.
func ExplainLoadError(subject string, err error) error {
	_, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.ENOSYS):
		return errors.New(subject + " needs Linux 6.6 or later, with eBPF")
	case errors.Is(err, os.ErrPermission) && !rejected:
		return errors.New(subject + " needs CAP_BPF and CAP_NET_ADMIN, outside any user namespace")
	}
	return fmt.Errorf("the kernel refused the eBPF programs: %w", err)
}

// LinuxAtLeast reports whether the running kernel has a version, or a later one.
func LinuxAtLeast(wantMajor, wantMinor int) bool {
	var name unix.Utsname
	var major, minor int
	_ = unix.Uname(&name)
	_, _ = fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	return major > wantMajor || major == wantMajor && minor >= wantMinor
}
