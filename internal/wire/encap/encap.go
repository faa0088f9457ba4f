// Package encap writes and parses the Geneve (RFC 8926) and VXLAN (RFC 7348) headers.
package encap

import "errors"

// Sizes.
const (
	// OuterLen is the outer IPv6 and UDP headers.
	OuterLen = 40 + 8
	// BaseLen is the Geneve base header, and the whole VXLAN header.
	BaseLen = 8
	TagLen  = 4 + 8
	CRCLen  = 4 + 4
	// MaxLen is the longest header that Append writes.
	MaxLen = BaseLen + TagLen + CRCLen

	ethernetLen = 14
)

// The protocol types.
const (
	ProtoIPv4     = 0x0800
	ProtoIPv6     = 0x86dd
	ProtoEthernet = 0x6558
	// ProtoControl is IEEE 802's first local experimental EtherType.
	ProtoControl = 0x88b5
)

// Protocol returns the protocol type of a TAP device's frame, or else of a packet with this EtherType.
func Protocol(tap bool, etherType uint16) uint16 {
	if tap {
		return ProtoEthernet
	}
	return etherType
}

// Overhead is what a path's MTU loses to headers, with the largest options that a tunnel sends.
func Overhead(tap, tag, crc bool) int {
	n := OuterLen + BaseLen
	if tag {
		n += TagLen
	}
	if crc {
		n += CRCLen
	}
	if tap {
		n += ethernetLen
	}
	return n
}

// Why a header is refused.
var (
	ErrMalformed     = errors.New("malformed tunnel header")
	ErrUnknownOption = errors.New("unknown critical option")
	ErrOtherEncap    = errors.New("header of the other encapsulation")
)

// Format is a tunnel header's format.
type Format uint8

// The formats.
const (
	Geneve Format = iota
	VXLAN
)

// Header is a tunnel header. VXLAN carries only the VNI, and always means ProtoEthernet.
type Header struct {
	VNI      uint32
	Protocol uint16
	// Control is Geneve's O bit.
	Control        bool
	HasTag, HasCRC bool
	CRC            uint32
	Tag            uint64
}

// Append appends h in format f. A CRC comes last, so that SetCRC can fill it in afterwards.
func (f Format) Append(b []byte, h Header) []byte {
	if f == VXLAN {
		return appendVXLAN(b, h.VNI)
	}
	return appendGeneve(b, h)
}

// Parse splits a UDP payload into its header and what follows.
// With ErrUnknownOption, the base header's fields are valid.
func (f Format) Parse(b []byte) (Header, []byte, error) {
	if len(b) < BaseLen {
		return Header{}, nil, ErrMalformed
	}
	if f == VXLAN {
		return parseVXLAN(b)
	}
	return parseGeneve(b)
}
