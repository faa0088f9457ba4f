package packet

import (
	"fmt"
	"math/bits"
	"strings"
)

// CodePoints is the number of DSCP values (RFC 2474 §3).
const CodePoints = 64

// QoS says how an outer traffic class follows from the inner one. The zero value copies all of it.
type QoS struct {
	// FixedDSCP sends DSCP in place of the inner code point.
	FixedDSCP bool
	DSCP      uint8
	// NoECN sends Not-ECT.
	NoECN bool
}

// Copied returns the bits that come from the inner traffic class.
func (q QoS) Copied() (bits uint8) {
	if !q.FixedDSCP {
		bits |= ^uint8(ECNMask)
	}
	if !q.NoECN {
		bits |= ECNMask
	}
	return bits
}

// Class returns the outer traffic class for an inner one.
func (q QoS) Class(inner uint8) uint8 {
	if q.FixedDSCP {
		return inner&q.Copied() | q.DSCP<<2
	}
	return inner & q.Copied()
}

// DSCPSet is a set of code points, with a bit for each.
type DSCPSet uint64

// With returns the set with one more.
func (s DSCPSet) With(dscp uint8) DSCPSet { return s | 1<<dscp }

// Without returns the set with one fewer.
func (s DSCPSet) Without(dscp uint8) DSCPSet { return s &^ (1 << dscp) }

// First returns the lowest member, or CodePoints if there is none.
func (s DSCPSet) First() uint8 { return uint8(bits.TrailingZeros64(uint64(s))) }

// List returns the members in order.
func (s DSCPSet) List() (list []int) {
	for ; s != 0; s &= s - 1 {
		list = append(list, int(s.First()))
	}
	return list
}

// String gives the members, with runs as ranges: "4, 8-15".
func (s DSCPSet) String() string {
	var runs []string
	for s != 0 {
		first := s.First()
		last := first + (^(s >> first)).First() - 1
		s &^= 2<<last - 1
		if last == first {
			runs = append(runs, fmt.Sprint(first))
		} else {
			runs = append(runs, fmt.Sprintf("%d-%d", first, last))
		}
	}
	return strings.Join(runs, ", ")
}
