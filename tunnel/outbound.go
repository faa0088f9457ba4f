package tunnel

import (
	"errors"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/echo"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/udpport"
)

// probe is a datagram that tests a path, in whatever form its peer can take.
type probe struct {
	nonce uint64
	// flow is entropy as flowlabel defines it. Its label is sent as it is, even if zero.
	flow uint32
	// size is that of the outer packet. Zero means as small as possible.
	size int
	zero bool
	// covered asks that damage to the padding cost the answer, even at the price of a large one.
	covered                bool
	trafficClass, hopLimit uint8
}

// scratch lends buffers for control traffic, so that no path keeps one.
var scratch = sync.Pool{New: func() any { return new([]byte) }}

// sendProbe is safe for concurrent use.
func (p *path) sendProbe(now time.Time, s *pathSetup, q probe) error {
	from, to := p.toward(s, q.flow)
	to.Zero, to.TrafficClass, to.HopLimit = q.zero, q.trafficClass, q.hopLimit
	size := q.size - encap.OuterLen
	if p.kind == peerCooperates {
		// Taking the VNIs at random lets the peer say which of them it lacks.
		c := s.circuits[q.nonce%uint64(len(s.circuits))]
		request := message.Message{Kind: message.Request, Flags: message.TAP.If(c.tap), VNI: c.vni, Nonce: q.nonce}
		return p.sendMessage(s, from, to, &request, max(size, message.RequestLen))
	}

	size -= encap.BaseLen
	if p.kind == peerSilent {
		c := s.circuits[0]
		return c.sendInner(from, to, func(b []byte) []byte { return echo.Filler(b, c.tap, c.mac, q.nonce, size) })
	}
	solicitTo := to
	solicitTo.Zero, solicitTo.HopLimit = false, 0
	if err := s.probed.sendInner(from, solicitTo, func(b []byte) []byte { return s.prober.Solicit(b, now) }); err != nil {
		return err
	}
	return s.probed.sendInner(from, to, func(b []byte) []byte {
		if q.covered {
			return s.prober.CoveredRequest(b, q.nonce, size)
		}
		return s.prober.Request(b, q.nonce, size)
	})
}

// sendMessage completes m with our state and sends it, padded to size bytes of UDP payload.
func (p *path) sendMessage(s *pathSetup, from *udpport.Port, to udpport.Destination, m *message.Message, size int) error {
	m.Flags |= message.AcceptsZero.If(s.receiveZero) | message.SendingZero.If(p.state.Load().zero)
	m.Sequence = p.sequence.Add(1)
	buffer := scratch.Get().(*[]byte)
	defer scratch.Put(buffer)
	*buffer = m.Append((*buffer)[:0], size, s.keys)
	_, err := from.SendControl(to, *buffer)
	return err
}

// sendInner sends a standard peer the inner packet that build appends, unless it returns nil.
func (c *circuit) sendInner(from *udpport.Port, to udpport.Destination, build func([]byte) []byte) error {
	buffer := scratch.Get().(*[]byte)
	defer scratch.Put(buffer)
	*buffer = append((*buffer)[:0], make([]byte, encap.BaseLen)...)
	datagram := build(*buffer)
	if datagram == nil {
		return nil
	}
	*buffer = datagram
	layout := packet.Parse(datagram[encap.BaseLen:], c.tap)
	c.setup.format.Append(datagram[:0], encap.Header{VNI: c.vni, Protocol: c.protocol(layout)})
	_, err := from.SendControl(to, datagram)
	return err
}

func (p *path) noteSendError(err error) {
	if err == nil {
		p.sendError.Store(nil)
	} else if !errors.Is(err, unix.EMSGSIZE) {
		p.sendError.Store(new(err))
	}
}
