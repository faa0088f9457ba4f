package fastpath

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/udptund/udptund/internal/encap"
)

func identity(t Tunnel) bpfIdentity {
	id := bpfIdentity{Remote: addressWords(t.Remote), Local: addressWords(t.Local), Vni: t.VNI, Port: uint32(t.Port)}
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

// newEntry returns the part of a map entry that does not depend on the host.
func newEntry(t Tunnel, s Settings) bpfTunnel {
	return bpfTunnel{
		Device: uint32(t.Device), Id: identity(t), Tap: t.TAP, Keyed: s.Keyed,
		SendHeader:      headerWords(t, s, s.SendTag),
		ReceiveHeaders:  [2][5]uint32{headerWords(t, s, s.ReceiveTags[0]), headerWords(t, s, s.ReceiveTags[1])},
		Mark:            s.Mark,
		PathMtu:         uint32(s.PathMTU),
		LabelMode:       uint8(s.Label),
		FixedLabel:      s.FixedLabel,
		FirstSourcePort: firstSourcePort(t, s),
		SourcePorts:     max(s.SourcePorts, 1),
		EchoId:          s.EchoID,
	}
}

func routed(entry bpfTunnel, r *route) bpfTunnel {
	entry.PathMtu = min(entry.PathMtu, r.linkMTU)
	entry.HopLimit = r.hopLimit
	if !r.perPacket {
		entry.Underlay, entry.NextHop = uint32(r.links[0].index), addressWords(r.nextHop)
	}
	return entry
}

func firstSourcePort(t Tunnel, s Settings) uint16 {
	if s.SourcePorts == 0 {
		return t.Port
	}
	return s.FirstSourcePort
}

// headerWords returns a data packet's tunnel header. The protocol is left zero for TUN.
func headerWords(t Tunnel, s Settings, tag uint64) (words [5]uint32) {
	format, header := encap.Geneve, encap.Header{VNI: t.VNI, HasTag: s.Keyed, Tag: tag}
	if t.VXLAN {
		format = encap.VXLAN
	}
	if t.TAP {
		header.Protocol = encap.ProtoEthernet
	}
	copyWords(words[:], format.Append(nil, header))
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
