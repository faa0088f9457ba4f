package packet

import "encoding/binary"

// The ECN codepoints (RFC 3168 §5).
const (
	notECT = 0
	ect1   = 1
	ect0   = 2
	ce     = 3
)

// ECNMask picks the ECN field out of a traffic class.
const ECNMask = 3

// TrafficClass returns b's DSCP and ECN, which the outer header copies (RFC 6040 §4.1).
// It is 0 for a non-IP frame.
func (l Layout) TrafficClass(b []byte) uint8 {
	switch l.Version {
	case 4:
		return b[l.Network+1]
	case 6:
		return b[l.Network]<<4 | b[l.Network+1]>>4
	}
	return 0
}

// MergeECN applies the outer traffic class's ECN field to b (RFC 6040 §4.2).
// It returns false if b must be dropped, because it cannot carry a congestion mark.
func (l Layout) MergeECN(b []byte, outerClass uint8) bool {
	outer := outerClass & ECNMask
	inner := l.TrafficClass(b) & ECNMask
	switch {
	case inner == notECT:
		return outer != ce
	case outer == ce && inner != ce, outer == ect1 && inner == ect0:
		l.setECN(b[l.Network:], outer)
	}
	return true
}

func (l Layout) setECN(ip []byte, ecn uint8) {
	if l.Version == 6 {
		ip[1] = ip[1]&^(ECNMask<<4) | ecn<<4
		return
	}
	// An incremental update (RFC 1624) keeps a damaged header's checksum wrong.
	be := binary.BigEndian
	before := be.Uint16(ip)
	ip[1] = ip[1]&^ECNMask | ecn
	after := be.Uint16(ip)
	checksum := be.Uint16(ip[10:])
	be.PutUint16(ip[10:], ^Fold(uint64(^checksum)+uint64(^before)+uint64(after)))
}
