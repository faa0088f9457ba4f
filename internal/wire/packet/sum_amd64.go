package packet

import "golang.org/x/sys/cpu"

// sumBulk adds up the front of a large slice in the CPU's byte order, and returns the rest.
// The socket path reads every payload byte twice, once at each end, just for this.
func sumBulk(b []byte) (sum uint64, rest []byte) {
	const (
		block  = 64
		minLen = 256
		maxLen = 1 << 16
	)
	if len(b) < minLen || !cpu.X86.HasAVX2 {
		return 0, b
	}
	n := min(len(b), maxLen) &^ (block - 1)
	return uint64(sumAVX2(&b[0], n)), b[n:]
}

// sumAVX2 takes a positive multiple of 64 bytes, and no more than 64 KiB, so that nothing overflows.
//
//go:noescape
func sumAVX2(b *byte, n int) uint32
