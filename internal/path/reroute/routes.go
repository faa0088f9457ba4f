package reroute

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// Ports are the source ports that a path may send from.
type Ports struct {
	// Numbers has 1 to 64 ports.
	Numbers []uint16
	// Prove says that the first is the tunnel port, which stands in for each of
	// the others until a probe from that one has been answered.
	Prove bool
}

func (p Ports) equal(q Ports) bool { return p.Prove == q.Prove && slices.Equal(p.Numbers, q.Numbers) }

// Routes says which entropies a path's packets may have. It is replaced, never changed.
type Routes struct {
	// Table, unless empty, holds the entropies that flows use in place of their hash.
	Table []uint32

	ports Ports
	// unproven has a bit for each source port that the tunnel port stands in for.
	unproven uint64
}

// newRoutes returns the Routes of a path that has not been probed.
func newRoutes(ports Ports) *Routes {
	r := &Routes{ports: ports}
	if ports.Prove {
		r.unproven = 1<<len(ports.Numbers) - 2
	}
	return r
}

// For returns r if it is about ports. While a Monitor has yet to learn of
// a change of ports, it returns the Routes that the Monitor will start from.
func (r *Routes) For(ports Ports) *Routes {
	if r.ports.equal(ports) {
		return r
	}
	return newRoutes(ports)
}

// SourcePorts returns the ports for data, in which the tunnel port takes the place of each unproven one.
func (r *Routes) SourcePorts() []uint16 {
	if r.unproven == 0 {
		return r.ports.Numbers
	}
	numbers := make([]uint16, len(r.ports.Numbers))
	for i := range numbers {
		numbers[i] = r.ports.Numbers[r.standIn(i)]
	}
	return numbers
}

// standIn returns the index of the port that is used for the one with this index: itself, or the first.
func (r *Routes) standIn(index int) int {
	if r.unproven&(1<<index) != 0 {
		return 0
	}
	return index
}

// Unproven reports whether an entropy picks a source port that data does not use.
func (r *Routes) Unproven(entropy uint32) bool { return r.unproven&(1<<r.portOf(entropy)) != 0 }

// Unmoved returns the entropy that data with this hash has while there is no table.
func (r *Routes) Unmoved(hash uint32) uint32 { return withPort(hash, r.standIn(r.portOf(hash))) }

// Entropy returns the entropy that data with this hash has. One that is in the table stays as it is.
func (r *Routes) Entropy(hash uint32) uint32 {
	if r.inUse(hash) {
		return r.Unmoved(hash)
	}
	return r.Table[hash%uint32(len(r.Table))]
}

// Answer returns the entropy for the answer to a request. It depends on the upper half of the
// nonce alone, so the asker can repeat that half to use a return path that has worked.
//
// Answers leave from the tunnel port, which any firewall passes, or on an entropy from the
// table. With anyPort the asker is searching for a return path, and the nonce decides.
func (r *Routes) Answer(nonce uint64, anyPort bool) (entropy uint32, fromTunnelPort bool) {
	entropy = uint32(nonce>>32) | 1
	switch {
	case anyPort:
		return entropy, false
	case len(r.Table) > 0:
		return r.Table[entropy>>1%uint32(len(r.Table))], false
	}
	return entropy & packet.LabelMask, true
}

func (r *Routes) inUse(entropy uint32) bool {
	return len(r.Table) == 0 || slices.Contains(r.Table, entropy)
}

func (r *Routes) portOf(entropy uint32) int {
	return flowlabel.PortIndex(entropy, len(r.ports.Numbers))
}

// withPort writes the port's index itself into the top bits, so that equal entropies compare equal.
func withPort(entropy uint32, index int) uint32 { return uint32(index)<<20 | entropy&packet.LabelMask }

// confine gives entropy the label that a probe would really leave with.
func (m *Monitor) confine(entropy uint32) uint32 {
	entropy = m.cfg.Label.Confine(entropy)
	if m.cfg.LabelSent != nil {
		entropy = entropy&^packet.LabelMask | m.cfg.LabelSent(entropy&packet.LabelMask)
	}
	return entropy
}

// fresh draws an entropy such as data has without a table.
func (m *Monitor) fresh() uint32 { return m.confine(m.routes.Unmoved(m.rand.Flow())) }

func (m *Monitor) entropyFor(hash uint32) uint32 { return m.confine(m.routes.Entropy(hash)) }

func (m *Monitor) setTable(table []uint32) {
	if !slices.Equal(table, m.routes.Table) {
		routes := *m.routes
		routes.Table = table
		m.routes = &routes
	}
}
