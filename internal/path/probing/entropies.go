package probing

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/internal/wire/record"
)

// Ports are the source ports that a path may send from.
type Ports struct {
	// Numbers has 1 to 64 ports.
	Numbers []uint16
	// Prove says that the first is the tunnel port, which stands in for each of
	// the others until a probe from that one has been answered.
	Prove bool
}

// Equal reports whether two Ports are the same.
func (p Ports) Equal(q Ports) bool { return p.Prove == q.Prove && slices.Equal(p.Numbers, q.Numbers) }

// Entropies says which entropies a path's packets may have. It is replaced, never changed.
type Entropies struct {
	// Table, unless empty, holds the entropies that flows use in place of their hash.
	Table []uint32

	ports Ports
	// unproven has a bit for each source port that the tunnel port stands in for.
	unproven uint64
}

// NewEntropies returns the Entropies of a path that has not been probed.
func NewEntropies(ports Ports) *Entropies {
	e := &Entropies{ports: ports}
	if ports.Prove {
		e.unproven = 1<<len(ports.Numbers) - 2
	}
	return e
}

// For returns e if it is about ports. While the path has yet to learn of
// a change of ports, it returns the Entropies that the path will start from.
func (e *Entropies) For(ports Ports) *Entropies {
	if e.ports.Equal(ports) {
		return e
	}
	return NewEntropies(ports)
}

// SourcePorts returns the ports for data, in which the tunnel port takes the place of each unproven one.
func (e *Entropies) SourcePorts() []uint16 {
	if e.unproven == 0 {
		return e.ports.Numbers
	}
	numbers := make([]uint16, len(e.ports.Numbers))
	for i := range numbers {
		numbers[i] = e.ports.Numbers[e.standIn(i)]
	}
	return numbers
}

// standIn returns the index of the port that is used for the one with this index: itself, or the first.
func (e *Entropies) standIn(index int) int {
	if e.unproven&(1<<index) != 0 {
		return 0
	}
	return index
}

// Unproven reports whether an entropy picks a source port that data does not use.
func (e *Entropies) Unproven(entropy uint32) bool { return e.unproven&(1<<e.PortOf(entropy)) != 0 }

// AllProven reports whether data uses every source port.
func (e *Entropies) AllProven() bool { return e.unproven == 0 }

// Prove returns Entropies in which data uses the source port with this index.
func (e Entropies) Prove(index int) *Entropies {
	e.unproven &^= 1 << index
	return &e
}

// WithoutTable returns the entropy that data with this hash has while there is no table.
func (e *Entropies) WithoutTable(hash uint32) uint32 {
	return WithPort(hash, e.standIn(e.PortOf(hash)))
}

// Entropy returns the entropy that data with this hash has. One that is in the table stays as it is.
func (e *Entropies) Entropy(hash uint32) uint32 {
	if e.InUse(hash) {
		return e.WithoutTable(hash)
	}
	return e.Table[hash%uint32(len(e.Table))]
}

// Answer returns the entropy for the answer to a request. It depends on the upper half of the
// nonce alone, so the asker can repeat that half to use a return path that has worked.
//
// Answers leave from the tunnel port, which any firewall passes, or on an entropy from the
// table. With anyPort the asker is searching for a return path, and the nonce decides.
func (e *Entropies) Answer(nonce uint64, anyPort bool) (entropy uint32, fromTunnelPort bool) {
	entropy = uint32(nonce>>32) | 1
	switch {
	case anyPort:
		return entropy, false
	case len(e.Table) > 0:
		return e.Table[entropy>>1%uint32(len(e.Table))], false
	}
	return entropy & packet.LabelMask, true
}

// InUse reports whether data may have an entropy.
func (e *Entropies) InUse(entropy uint32) bool {
	return len(e.Table) == 0 || slices.Contains(e.Table, entropy)
}

// PortOf returns the index of an entropy's source port.
func (e *Entropies) PortOf(entropy uint32) int {
	return flowlabel.PortIndex(entropy, len(e.ports.Numbers))
}

// WithPort writes the port's index itself into the top bits, so that equal entropies compare equal.
func WithPort(entropy uint32, index int) uint32 { return uint32(index)<<20 | entropy&packet.LabelMask }

// Save puts the Entropies in a record.
func (e *Entropies) Save(f *record.Findings) {
	f.SourcePorts = e.ports.Numbers
	f.Unproven = e.unproven
	f.Table = e.Table
}

// SavedEntropies returns what Save put in a record, or nil if that was about other ports.
func SavedEntropies(f *record.Findings, ports Ports) *Entropies {
	if !slices.Equal(f.SourcePorts, ports.Numbers) || f.Unproven != 0 && !ports.Prove {
		return nil
	}
	return &Entropies{Table: f.Table, ports: ports, unproven: f.Unproven}
}
