package kernel

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/encap"
)

// maxChecksummedMTU keeps below the longest single packet that the eBPF helpers will grow.
const maxChecksummedMTU = 16000

func identity(t datapath.Identity) bpfIdentity {
	id := bpfIdentity{Remote: addressWords(t.Remote), Local: addressWords(t.Local), Vni: t.VNI, Port: uint32(t.Port), Scope: uint32(t.VRF)}
	if t.Remote.IsLinkLocalUnicast() || t.Local.IsLinkLocalUnicast() {
		id.Scope = uint32(t.Scope)
	}
	return id
}

// digest mirrors find_receiver in bpf/admit.h.
func digest(id bpfIdentity) (sum uint64) {
	for _, w := range slices.Concat(id.Remote[:], id.Local[:], []uint32{id.Vni, id.Port, id.Scope}) {
		sum = (sum ^ uint64(w)) * 0x9e3779b97f4a7c15
	}
	return sum
}

func newSender(e *datapath.Entry, slot uint32, r *route) bpfSender {
	s := bpfSender{
		Slot: slot, PathSlot: e.CounterSlot, Id: identity(e.Identity), Tap: e.TAP, Keyed: e.Keyed,
		Header:       headerWords(e, e.SendTag),
		Mark:         e.Mark,
		PathMtu:      min(uint32(e.PathMTU), r.linkMTU),
		Checksummed:  !e.SendZero,
		ClassMask:    e.QoS.Copied(),
		ClassSet:     e.QoS.Class(0),
		HopLimit:     r.hopLimit,
		LabelMode:    uint8(e.Label.Mode),
		FixedLabel:   e.Label.Label,
		HasEntropies: len(e.Entropies) > 0,
	}
	s.Id.Port = uint32(e.RemotePort)
	s.SourcePortCount = uint8(copy(s.SourcePorts[:], e.SourcePorts))
	if s.Checksummed {
		s.PathMtu = min(s.PathMtu, maxChecksummedMTU)
	}
	if !r.perPacket {
		s.Underlay = uint32(r.links[0].Index)
		s.NextHop = addressWords(r.nextHop)
	}
	return s
}

func newReceiver(e *datapath.Entry, slot uint32, p *placement) bpfReceiver {
	return bpfReceiver{
		Id: identity(e.Identity), Slot: slot, PathSlot: e.CounterSlot, Tap: e.TAP, Keyed: e.Keyed, EchoId: e.EchoID,
		Gro: p.route.gro, Forwards: p.forwards,
		TakesZero: e.ReceiveZero, TakesChecksummed: e.ChecksummedLimit.PerSecond == 0,
		Headers: [2][5]uint32{headerWords(e, e.ReceiveTags[0]), headerWords(e, e.ReceiveTags[1])},
	}
}

// headerWords returns a data packet's tunnel header. The protocol is left zero for TUN.
func headerWords(e *datapath.Entry, tag uint64) (words [5]uint32) {
	header := encap.Header{VNI: e.VNI, HasTag: e.Keyed, Tag: tag}
	if e.TAP {
		header.Protocol = encap.ProtoEthernet
	}
	copyWords(words[:], e.Format.Append(nil, header))
	return words
}

func addressWords(a netip.Addr) (words [4]uint32) {
	bytes := a.As16()
	copyWords(words[:], bytes[:])
	return words
}

// copyWords keeps the bytes in their order.
func copyWords(words []uint32, bytes []byte) {
	for i := range len(bytes) / 4 {
		words[i] = binary.NativeEndian.Uint32(bytes[4*i:])
	}
}
