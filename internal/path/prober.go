package path

import (
	"sync"
	"time"

	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/keepalive"
)

// Peer says how a path can be tested.
type Peer = survey.Peer

// The kinds of peer.
const (
	PeerUdptund = survey.Udptund // answers control messages
	PeerEchoes  = survey.Echoing // is standard, and a host behind it answers echo requests
	PeerSilent  = survey.Silent  // is standard, and nothing answers
)

// prober is all that depends on the kind of peer. It is safe for concurrent use.
type prober interface {
	send(now time.Time, q probe) error
	// quotedNonce returns the nonce of a probe that an ICMPv6 error quotes, or 0.
	// The quote holds at least a base header.
	quotedNonce(quote []byte) uint64
	receiveControl(now time.Time, h encap.Header, d *udpport.Datagram)
	receiveInner(now time.Time, vni uint32, inner []byte) (taken bool)
	// answered takes an answer that bore the nonce of a probe.
	answered(now time.Time, answer *message.Message)
	// verifier returns what decides whether the path is up and carries zero: m, if the peer answers.
	verifier(m *reroute.Monitor) verifier
}

// verifier is the part of a reroute.Monitor that asks for probes and gives the verdict.
type verifier interface {
	Poll(now time.Time) (reroute.Probe, bool)
	Next() time.Time
	Verdict() keepalive.Verdict
}

func newProber(s *setup, previous prober) prober {
	switch s.path.Peer {
	case PeerUdptund:
		return udptundProber{s}
	case PeerEchoes:
		return newEchoProber(s, previous)
	}
	return silentProber{standardPeer{s}}
}

// probe is a datagram that tests a path, in whatever form its peer can take.
type probe struct {
	nonce uint64
	// entropy is as flowlabel defines it. Its label is sent as it is, even if zero.
	entropy uint32
	// size is that of the outer packet. Zero means as small as possible.
	size int
	zero bool
	// anyPort is message.AnyPort.
	anyPort bool
	// counted asks the peer for its counts of data.
	counted bool
	// covered asks that damage to the padding cost the answer, even at the price of a large one.
	covered                bool
	trafficClass, hopLimit uint8
}

// envelope is how a datagram leaves.
type envelope struct {
	sourcePort uint16
	udpport.Destination
}

func (s *setup) envelope(entropy uint32) envelope {
	remote, ports := s.path.Remote, s.SourcePorts.Numbers
	return envelope{ports[flowlabel.PortIndex(entropy, len(ports))], udpport.Destination{
		Addr: remote.Addr(), Scope: uint32(s.path.Scope), Port: remote.Port(), Label: entropy & packet.LabelMask, Mark: s.Mark,
	}}
}

func (s *setup) probeEnvelope(q probe) envelope {
	e := s.envelope(q.entropy)
	e.Zero, e.TrafficClass, e.HopLimit = q.zero, q.trafficClass, q.hopLimit
	return e
}

// buffers lends memory for control traffic, so that no path keeps any.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// transmit sends the datagram that build appends, unless it returns nil.
func (s *setup) transmit(e envelope, build func([]byte) []byte) error {
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	datagram := build((*buffer)[:0])
	if datagram == nil {
		return nil
	}
	*buffer = datagram
	return s.Transport.Send(e.sourcePort, e.Destination, datagram)
}
