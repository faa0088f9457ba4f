package echo

import (
	"encoding/binary"
	"net/netip"
)

const noNextHeader = 59

// discard is in the prefix that RFC 6666 sets aside for traffic to be thrown away.
var discard = netip.MustParseAddr("100::")

// Filler appends an inner packet of size bytes, or its least size, that carries a nonce and
// that the peer throws away in silence. It probes the MTU toward a peer that cannot answer.
//
// It is IPv6 with no next header from the unspecified address, which is neither forwarded
// nor answered (RFC 4291 §2.5.2). As a frame it goes from mac to mac, so no bridge floods it.
func Filler(b []byte, tap bool, mac [6]byte, nonce uint64, size int) []byte {
	end := len(b) + size
	if tap {
		b = appendEthernet(b, mac, mac, etherTypeIPv6)
	}
	b = appendIPv6(b, netip.IPv6Unspecified(), discard, noNextHeader, 8, 1)
	return padTo(binary.BigEndian.AppendUint64(b, nonce), end)
}

// QuotedFiller returns the nonce if inner, which may be cut short, was made by Filler.
func QuotedFiller(inner []byte, tap bool) (nonce uint64, ok bool) {
	if tap {
		if etherType(inner) != etherTypeIPv6 {
			return 0, false
		}
		inner = inner[ethernetLen:]
	}
	if len(inner) < ipv6Len+8 || inner[0]>>4 != 6 {
		return 0, false
	}
	destination := netip.AddrFrom16([16]byte(inner[24:]))
	if inner[6] != noNextHeader || destination != discard {
		return 0, false
	}
	return binary.BigEndian.Uint64(inner[ipv6Len:]), true
}
