package kernel

import (
	"slices"

	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

const udpAt = ethernetLen + packet.IPv6Len

func etherTypeOf(ip []byte) uint16 {
	if len(ip) > 0 && ip[0]>>4 == 4 {
		return packet.EtherIPv4
	}
	return packet.EtherIPv6
}

// arriving returns the frame in which the peer would send inner, with a zero checksum.
func (t *rigTunnel) arriving(inner []byte, class uint8, tag uint64) []byte {
	e := t.entries[0]
	h := encap.Header{VNI: e.VNI, Protocol: encap.Protocol(e.TAP, etherTypeOf(inner)), HasTag: e.Keyed, Tag: tag}
	payload := append(e.Format.Append(nil, h), inner...)
	length := uint16(8 + len(payload))
	b := be.AppendUint16(slices.Concat(hostMAC, gatewayMAC), packet.EtherIPv6)
	b = append(be.AppendUint16(be.AppendUint32(b, 6<<28|uint32(class)<<20|0x12345), length), packet.UDP, 64)
	b = slices.Concat(b, e.Remote.AsSlice(), e.Local.AsSlice())
	b = be.AppendUint16(be.AppendUint16(be.AppendUint16(b, 50000), e.Port), length)
	return slices.Concat(b, []byte{0, 0}, payload)
}

func udpSum(frame []byte) uint16 {
	return packet.Fold(packet.Sum(frame[udpAt:], packet.PseudoSum(frame[ethernetLen:], packet.UDP, len(frame)-udpAt)))
}

func withChecksum(frame []byte) []byte {
	be.PutUint16(frame[udpAt+6:], ^udpSum(frame))
	return frame
}
