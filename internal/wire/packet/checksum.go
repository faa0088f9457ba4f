package packet

import (
	"encoding/binary"
	"math/bits"
)

// Sum adds b, as big-endian 16-bit words, to a running Internet checksum (RFC 1071).
// Only the last slice of a sum may have an odd length.
func Sum(b []byte, initial uint64) uint64 {
	// The sum is the same in either byte order, so add in the CPU's and swap once.
	bulk, b := sumBulk(b)
	sum := add(bulk, bits.ReverseBytes64(initial))
	le := binary.LittleEndian
	for len(b) >= 64 {
		var carry uint64
		sum, carry = bits.Add64(sum, le.Uint64(b), 0)
		sum, carry = bits.Add64(sum, le.Uint64(b[8:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[16:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[24:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[32:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[40:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[48:]), carry)
		sum, carry = bits.Add64(sum, le.Uint64(b[56:]), carry)
		sum, carry = bits.Add64(sum, 0, carry)
		sum += carry
		b = b[64:]
	}
	for ; len(b) >= 8; b = b[8:] {
		sum = add(sum, le.Uint64(b))
	}
	var tail uint64
	if len(b) >= 4 {
		tail = uint64(le.Uint32(b))
		b = b[4:]
	}
	for i, value := range b {
		tail += uint64(value) << (8 * i & 31)
	}
	return uint64(Fold(bits.ReverseBytes64(add(sum, tail))))
}

func add(a, b uint64) uint64 {
	sum, carry := bits.Add64(a, b, 0)
	return sum + carry
}

// Fold reduces a running sum to 16 bits. A checksum field holds its complement.
func Fold(sum uint64) uint16 {
	sum = sum>>32 + sum&0xffffffff
	sum = sum>>16 + sum&0xffff
	sum = sum>>16 + sum&0xffff
	return uint16(sum + sum>>16)
}

// PseudoSum starts a transport checksum for the IPv4 or IPv6 header at the front of ip.
func PseudoSum(ip []byte, protocol uint8, length int) uint64 {
	return Sum(addresses(ip), uint64(protocol)+uint64(length))
}

// addresses returns an IP header's source, followed by its destination.
func addresses(ip []byte) []byte {
	if ip[0]>>4 == 4 {
		return ip[12:20]
	}
	return ip[8:40]
}
