package encap

import "encoding/binary"

const (
	flagControl  = 0x80
	flagCritical = 0x40

	// optionClass is in the range for experimental use (RFC 8926 §7).
	optionClass  = 0xff36
	typeCritical = 0x80
	typeCRC      = typeCritical | 1
	typeTag      = typeCritical | 2
)

func appendGeneve(b []byte, h Header) []byte {
	be := binary.BigEndian
	var optionsLen, flags byte
	if h.HasTag {
		optionsLen += TagLen
	}
	if h.HasCRC {
		optionsLen += CRCLen
	}
	if optionsLen != 0 {
		flags |= flagCritical
	}
	if h.Control {
		flags |= flagControl
	}
	b = append(b, optionsLen/4, flags)
	b = be.AppendUint16(b, h.Protocol)
	b = be.AppendUint32(b, h.VNI<<8)
	if h.HasTag {
		b = be.AppendUint16(b, optionClass)
		b = append(b, typeTag, TagLen/4-1)
		b = be.AppendUint64(b, h.Tag)
	}
	if h.HasCRC {
		b = be.AppendUint16(b, optionClass)
		b = append(b, typeCRC, CRCLen/4-1)
		b = be.AppendUint32(b, h.CRC)
	}
	return b
}

// SetCRC fills in the CRC of a header that Append wrote with HasCRC.
func SetCRC(header []byte, crc uint32) { binary.BigEndian.PutUint32(header[len(header)-4:], crc) }

func parseGeneve(b []byte) (Header, []byte, error) {
	if looksLikeVXLAN(b) {
		return Header{}, nil, ErrOtherEncap
	}
	end := BaseLen + int(b[0]&0x3f)*4
	if b[0]>>6 != 0 || len(b) < end {
		return Header{}, nil, ErrMalformed
	}
	h := Header{
		VNI:      binary.BigEndian.Uint32(b[4:]) >> 8,
		Protocol: binary.BigEndian.Uint16(b[2:]),
		Control:  b[1]&flagControl != 0,
	}
	if err := h.parseOptions(b[BaseLen:end], b[1]&flagCritical != 0); err != nil {
		return h, nil, err
	}
	return h, b[end:], nil
}

func (h *Header) parseOptions(options []byte, criticalPromised bool) error {
	be := binary.BigEndian
	for len(options) > 0 {
		length := 4 + int(options[3]&0x1f)*4
		if len(options) < length {
			return ErrMalformed
		}
		ours := be.Uint16(options) == optionClass
		kind := options[2]
		switch {
		case ours && kind == typeCRC && length == CRCLen:
			h.HasCRC = true
			h.CRC = be.Uint32(options[4:])
		case ours && kind == typeTag && length == TagLen:
			h.HasTag = true
			h.Tag = be.Uint64(options[4:])
		case kind&typeCritical != 0:
			return ErrUnknownOption
		}
		options = options[length:]
	}
	// A C bit with no critical option means that damage hid one, such as the CRC.
	if criticalPromised && !h.HasCRC && !h.HasTag {
		return ErrMalformed
	}
	return nil
}

func looksLikeGeneve(b []byte) bool {
	switch binary.BigEndian.Uint16(b[2:]) {
	case ProtoIPv4, ProtoIPv6, ProtoEthernet, ProtoControl:
		return b[0]>>6 == 0 // the version
	default:
		return false
	}
}
