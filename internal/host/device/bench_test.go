package device

import (
	"testing"

	"github.com/udptund/udptund/internal/wire/packet"
)

func BenchmarkSplit(b *testing.B) {
	v, train := flow{ipv6: true}.train(stream(47*1372), 1372)
	var p Packet
	b.SetBytes(int64(len(train)))
	for b.Loop() {
		p.load(v, train, false)
		for i := range p.Segments {
			p.Segment(i)
		}
	}
}

func BenchmarkJoin(b *testing.B) {
	segments := flow{ipv6: true}.segments(stream(47*1372), 1372)
	m := newMock(b, false)
	b.SetBytes(47 * 1372)
	for b.Loop() {
		for _, segment := range segments {
			m.writer.Add(m.Device, segment, packet.Parse(segment, false), Origin{})
		}
		segments[0][packet.IPv6Len+tcpFlags] &^= flagPSH
		m.writer.count = 0
	}
}
