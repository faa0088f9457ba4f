package packet

import (
	"encoding/binary"
	"net/netip"
)

// Header is an IPv6 header.
type Header struct {
	Source, Destination netip.Addr
	Label               uint32
	TrafficClass        uint8
	Protocol, HopLimit  uint8
}

// Append appends h, for a payload of a length.
func (h Header) Append(b []byte, payloadLen int) []byte {
	source := h.Source.As16()
	destination := h.Destination.As16()
	b = binary.BigEndian.AppendUint32(b, 6<<28|uint32(h.TrafficClass)<<20|h.Label&LabelMask)
	b = binary.BigEndian.AppendUint16(b, uint16(payloadLen))
	b = append(b, h.Protocol, h.HopLimit)
	b = append(b, source[:]...)
	return append(b, destination[:]...)
}
