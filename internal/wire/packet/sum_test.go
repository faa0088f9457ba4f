package packet_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/udptund/udptund/internal/wire/packet"
)

func TestSumOfLargeSlicesMatchesTheDefinition(t *testing.T) {
	random := make([]byte, 140000)
	_, _ = rand.NewChaCha8([32]byte{2}).Read(random)
	for _, source := range [][]byte{random, bytes.Repeat([]byte{0xff}, len(random)), bytes.Repeat([]byte{0xfe}, len(random))} {
		for offset, size := range []int{255, 256, 257, 1391, 1392, 65535, 65536, 65537, 139000} {
			b, want := source[offset:][:size], uint64(1)
			for i, value := range b {
				want += uint64(value) << (8 - i%2*8)
			}
			if got := packet.Fold(packet.Sum(b, 1)); uint64(got)%0xffff != want%0xffff {
				t.Errorf("%d bytes: sum %#x, want %#x", size, got, want%0xffff)
			}
		}
	}
}

func BenchmarkSum(b *testing.B) {
	for _, size := range []int{20, 32, 1372} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			data := make([]byte, size)
			b.SetBytes(int64(size))
			for b.Loop() {
				packet.Sum(data, 1)
			}
		})
	}
}
