package pool

import (
	"cmp"
	"maps"
	"slices"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/wire/record"
)

// Adopt puts a predecessor's ports in place. Until TakeOver, they stay open, and new paths start from its findings.
func (p *Pool) Adopt(view system.View, r *record.Record) {
	p.inherited = map[PathKey]*record.Path{}
	for i := range r.Paths {
		saved := &r.Paths[i]
		if err := saved.Check(); err != nil {
			p.Log.Warn("the record of a path is discarded, and it starts afresh", "remote", saved.Remote.String(), "cause", err)
			continue
		}
		p.inherited[PathKey{PortKey: system.PortKey(saved.Endpoint), Remote: saved.Remote}] = saved
	}

	place := map[system.PortKey]int{}
	for _, saved := range r.Ports {
		place[system.PortKey(saved.Endpoint)] = saved.Automatic
	}
	adopted := p.System.AdoptPorts(r.Ports)
	byPlace := func(a, b system.PortKey) int { return cmp.Compare(place[a], place[b]) }
	for _, key := range slices.SortedFunc(maps.Keys(adopted), byPlace) {
		port := p.addPort(key, zoneOf(view, key), adopted[key])
		port.adopted = true
		if place[key] > 0 && len(port.address.autoPorts) < autoPortCount-1 {
			p.makeAutomatic(port)
		}
	}
}

// TakeOver ends what Adopt began. The next Serve closes the inherited ports that nothing uses.
func (p *Pool) TakeOver() {
	p.inherited = nil
	for _, port := range p.ports {
		p.changedPorts[port] = true
	}
}

// ResumeCounts has the counters go on from a predecessor's.
func (p *Pool) ResumeCounts(r *record.Record) {
	for _, saved := range r.Ports {
		if port := p.ports[system.PortKey(saved.Endpoint)]; port != nil {
			port.update(func(s *PortSnapshot) { s.earlierDrops = saved.Drops })
		}
	}
	p.checksumErrors.total.Add(r.ChecksumErrors)
}
