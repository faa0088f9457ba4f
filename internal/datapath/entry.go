// Package datapath holds what the socket path and the kernel path have in common:
// the forwarding entry that both take, and the counters that both give back.
package datapath

import (
	"net/netip"

	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// Identity is what tells one tunnel's packets from another's.
type Identity struct {
	// Device is the index of the TUN or TAP device.
	Device int
	TAP    bool
	Format encap.Format
	VNI    uint32
	// Local and Remote have no zone. Scope is their link's index if they are link-local.
	Local, Remote netip.Addr
	Scope         int
	// VRF is the index of the underlay's VRF, or 0.
	VRF int
	// Port is the tunnel port. RemotePort is the peer's, which differs if it is behind NAT.
	Port, RemotePort uint16
}

// Entry is all that a datapath needs to move one tunnel's packets on one path.
// Once handed over it is replaced, never changed, and neither are its slices.
type Entry struct {
	Identity

	// Link, if set, is the one that packets must leave by.
	Link int
	// CounterSlot is that of the kernel.PathCounters that count these packets, or 0.
	CounterSlot uint32
	// Up says that the peer answers. Nothing is sent without it.
	Up bool
	// PeerStandby says that the peer's data takes another path.
	PeerStandby bool
	// Looping says that the route to the peer leads round through our own devices.
	Looping               bool
	SendZero, ReceiveZero bool
	// Kernel lets the kernel path serve the tunnel. SendBySocket leaves it only the receiving.
	Kernel, SendBySocket bool
	// Unsegmented has the socket path send each datagram by itself, without UDP GSO.
	Unsegmented bool
	// PathMTU is the longest outer packet to send whole.
	PathMTU int
	Mark    uint32
	QoS     packet.QoS

	Label flowlabel.Policy
	// SourcePorts has 1 to 64 ports, and may repeat one.
	SourcePorts []uint16
	// Entropies, if there are any, are the 1 to 256 that flows may use in place of their hash.
	Entropies []uint32

	// Standard says that the peer knows none of our options.
	Standard bool
	// CRCAll puts the CRC on IP payloads too.
	CRCAll bool
	// Keyed sends SendTag, and demands either of ReceiveTags.
	Keyed       bool
	SendTag     uint64
	ReceiveTags [2]uint64
	// EchoID, unless zero, marks the inner echo replies that answer keepalives. Those, and
	// neighbour advertisements, must reach the daemon.
	EchoID uint16
	// ChecksummedLimit caps the checksummed data accepted on the whole path. The zero value is no cap.
	ChecksummedLimit limit.Rate
}

// Entropy returns the outer label and source-port bits of a flow whose own label is inner.
func (e *Entry) Entropy(key *flowlabel.Key, flow packet.Tuple, inner uint32) uint32 {
	entropy := e.Label.Hash(key, flow)
	if len(e.Entropies) > 0 {
		entropy = e.Entropies[entropy%uint32(len(e.Entropies))]
	}
	return e.Label.Apply(entropy, inner)
}

// SourcePort returns the outer source port for an entropy.
func (e *Entry) SourcePort(entropy uint32) uint16 {
	return e.SourcePorts[flowlabel.PortIndex(entropy, len(e.SourcePorts))]
}
