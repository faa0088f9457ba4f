package path

import (
	"sync"
	"time"

	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path/probing"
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

// peerKind is all that depends on the kind of peer. It is safe for concurrent use.
type peerKind interface {
	send(now time.Time, q probe) error
	// quotedNonce returns the nonce of a probe that an ICMPv6 error quotes, or 0.
	// The quote holds at least a base header.
	quotedNonce(quote []byte) uint64
	receiveControl(now time.Time, h encap.Header, d *udpport.Datagram)
	receiveInner(now time.Time, vni uint32, inner []byte) (taken bool)
	// answered takes an answer that bore the nonce of a probe.
	answered(now time.Time, answer *message.Message)
	// verdict says whether the path is up and carries zero: as probes have shown, if the peer answers.
	verdict(probed keepalive.Verdict) keepalive.Verdict
}

func newPeerKind(s *setup, previous peerKind) peerKind {
	switch s.path.Peer {
	case PeerUdptund:
		return udptundPeer{s}
	case PeerEchoes:
		return newEchoingPeer(s, previous)
	}
	return silentPeer{standardPeer{s}}
}

// probe is a datagram that tests a path, in whatever form its peer can take.
type probe struct {
	probing.Probe
	hopLimit uint8
}

// envelope is how a datagram leaves.
type envelope struct {
	sourcePort uint16
	udpport.Destination
}

func (s *setup) envelope(entropy uint32) envelope {
	remote := s.path.Remote
	ports := s.SourcePorts.Numbers
	return envelope{ports[flowlabel.PortIndex(entropy, len(ports))], udpport.Destination{
		Addr: remote.Addr(), Scope: uint32(s.path.Scope), Port: remote.Port(), Label: entropy & packet.LabelMask, Mark: s.Mark,
		TrafficClass: s.QoS.Class(0),
	}}
}

func (s *setup) probeEnvelope(q probe) envelope {
	e := s.envelope(q.Flow)
	e.Zero = q.Zero
	e.HopLimit = q.hopLimit
	if q.OwnClass {
		e.TrafficClass = q.TrafficClass
	}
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
