package encap

import "encoding/binary"

const vxlanValidVNI = 0x08

func appendVXLAN(b []byte, vni uint32) []byte {
	return binary.BigEndian.AppendUint32(append(b, vxlanValidVNI, 0, 0, 0), vni<<8)
}

// parseVXLAN ignores the reserved bits (RFC 7348 §5).
func parseVXLAN(b []byte) (Header, []byte, error) {
	switch {
	case b[0]&vxlanValidVNI != 0:
		return Header{VNI: binary.BigEndian.Uint32(b[4:]) >> 8, Protocol: ProtoEthernet}, b[BaseLen:], nil
	case looksLikeGeneve(b):
		return Header{}, nil, ErrOtherEncap
	}
	return Header{}, nil, ErrMalformed
}

func looksLikeVXLAN(b []byte) bool { return binary.BigEndian.Uint32(b) == vxlanValidVNI<<24 }
