package kernel

import (
	"errors"

	"github.com/cilium/ebpf"

	"github.com/udptund/udptund/internal/datapath/tcx"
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
	if err := tcx.Probe(); err != nil {
		return err
	}
	spec, err := loadBpf()
	if err != nil {
		return err
	}
	if err := tcx.Prepare(spec, hashKey, "traffic", "path_traffic"); err != nil {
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
