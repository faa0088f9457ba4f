package kernel

import (
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
)

// programs are the loaded programs and their maps.
type programs struct {
	bpfObjects
	store *store.Store
	// kept has the names of the maps in the store.
	kept []string
	// adopted has the maps that were a predecessor's, by name.
	adopted map[string]*ebpf.Map
}

func (p *programs) load(hashKey [16]byte) error {
	// This comes first, since a kernel too old for TCX may also find fault with the programs.
	if err := probeTCX(); err != nil {
		return err
	}
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	err = errors.Join(spec.Variables["hash_key"].Set(hashKey), spec.Variables["keeps_inner_route"].Set(!linuxAtLeast(6, 18)), sizeTraffic(spec))
	if err != nil {
		return err
	}
	p.adoptMaps(spec)
	if err := spec.LoadAndAssign(&p.bpfObjects, &ebpf.CollectionOptions{MapReplacements: p.adopted}); err != nil {
		p.releaseMaps()
		return err
	}
	for i, m := range []*ebpf.Map{p.EntryPoints, p.Devices, p.Traffic} {
		if p.adopted[persistentMaps[i]] == nil {
			p.kept = append(p.kept, p.store.Keep(store.Map.With(i), m.FD()))
		}
	}
	return nil
}

// run has every stub jump to these programs, in place of a predecessor's. Those of the engine
// come first, and serve the packets of both, since a tunnel keeps its slot.
func (p *programs) run() error {
	return errors.Join(
		p.EntryPoints.Put(farKey, p.FarIngress), p.EntryPoints.Put(nearKey, p.NearIngress),
		p.EntryPoints.Put(decapsulateKey, p.Decapsulate), p.EntryPoints.Put(encapsulateKey, p.Encapsulate),
	)
}

func (p *programs) releaseMaps() {
	for _, name := range p.kept {
		p.store.Drop(name)
	}
	for _, m := range p.adopted {
		_ = m.Close()
	}
}

func (p *programs) close() {
	p.releaseMaps()
	_ = p.Close()
}

// probeTCX attaches to index 0, which no link has. Only an attempt shows whether the kernel has TCX.
func probeTCX() error {
	program, err := newClassifier()
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }()
	if _, err := attach(program, 0, ebpf.AttachTCXEgress); !errors.Is(err, unix.ENODEV) {
		return err
	}
	return nil
}

// explainLoadError turns a failure to load the programs into what the host lacks, where that is known.
func explainLoadError(err error) error {
	_, rejected := errors.AsType[*ebpf.VerifierError](err)
	switch {
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.ENOSYS):
		return errors.New("the kernel path needs Linux 6.6 or later, with eBPF")
	case errors.Is(err, os.ErrPermission) && !rejected:
		return errors.New("the kernel path needs CAP_BPF and CAP_NET_ADMIN, outside any user namespace")
	}
	return fmt.Errorf("the kernel refused the eBPF programs: %w", err)
}
