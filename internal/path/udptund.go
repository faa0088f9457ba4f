package path

import (
	"bytes"
	"errors"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/keepalive"
)

// udptundPeer probes with control messages, and answers the peer's.
type udptundPeer struct{ *setup }

func (udptundPeer) verdict(probed keepalive.Verdict) keepalive.Verdict { return probed }
func (udptundPeer) receiveInner(time.Time, uint32, []byte) bool        { return false }

func (udptundPeer) quotedNonce(quote []byte) uint64 {
	nonce, _ := message.QuotedNonce(quote)
	return nonce
}

func (s udptundPeer) send(_ time.Time, q probe) error {
	e := s.probeEnvelope(q)
	t := s.byVNI[q.VNI]
	if t == nil {
		return nil // A reload has removed it while its introduction waited.
	}
	var addresses message.Addresses
	if q.Introduce {
		e.sourcePort = s.path.Local.Port()
		addresses = message.Addresses{From: s.path.Local.Addr(), To: s.path.Remote.Addr()}
		s.path.control.noteIntroduction(q.Nonce)
	}
	request := message.Message{
		Kind: message.Request, Flags: message.TAP.If(t.TAP) | message.AnyPort.If(q.AnyPort), VNI: t.VNI, Nonce: q.Nonce,
		PathMTU: uint16(s.path.State().ToldMTU), Addresses: addresses,
	}
	if others := s.path.shared.others.Load(); others != nil && q.Size == 0 {
		request.Other.Epoch = others.overdueEpoch()
		if s.Roams {
			request.Instance = s.path.Instance
		}
	}
	if q.Counted {
		request.Counts = s.path.sentCounts()
	}
	return s.sendMessage(e, &request, max(q.Size-encap.OuterLen, request.LeastLen()))
}

// sendMessage completes m with our state and sends it, padded to size bytes of UDP payload.
func (s *setup) sendMessage(e envelope, m *message.Message, size int) error {
	t := s.byVNI[m.VNI]
	sendingZero := s.path.State().Zero && (t == nil || !t.OffKernelPath)
	m.Flags |= message.AcceptsZero.If(s.ReceiveZero) | message.SendingZero.If(sendingZero) |
		message.Counting | message.CRCAll.If(s.CRCAll) | message.NarrowestMTU | message.Trial.If(s.Trial) | s.role()
	m.Sequence = s.path.NextSequence()
	err := s.transmit(e, func(b []byte) []byte {
		b = m.Append(b, size, s.Keys)
		size = len(b)
		return b
	})
	s.path.traceMessage("sent", m, outer{e.sourcePort, e.Label, e.Zero, size}, err)
	return err
}

// receiveControl runs its checks from cheap to dear. But the rate limit comes last,
// so that packets without the key cannot use up the real peer's share.
func (s udptundPeer) receiveControl(now time.Time, h encap.Header, d *udpport.Datagram) {
	if h.Protocol != encap.ProtoControl {
		s.drop(drop.UnexpectedControl)
		return
	}
	m, err := message.Parse(d.Payload, s.Keys)
	if err != nil || m.Kind < message.Request || m.Kind > message.SurveyAnswer {
		s.dropUnreadable(now, err, d.Zero)
		return
	}
	s.path.traceMessage("received", &m, outer{d.Source.Port(), d.Label, d.Zero, len(d.Payload)}, nil)
	control := &s.path.control
	freshness := message.Fresh
	if s.Keys != nil {
		freshness = control.judge(&m)
	}
	switch {
	case freshness == message.Repeated:
		s.drop(drop.Replayed)
	case m.Kind == message.Answer: // Its nonce will tell whether it is new.
		m.Body = nil
		s.post(event{kind: eventAnswer, message: m, unproven: freshness != message.Fresh})
	case freshness == message.Unproven && m.Kind == message.Request && control.unproven.Allow(now, unprovenRate):
		s.answer(now, &m, d, false)
	case freshness != message.Fresh:
		s.drop(drop.Replayed)
	case !control.requests.Allow(now, requestRate):
		s.drop(drop.RateLimited)
	case m.Kind == message.Request:
		s.answer(now, &m, d, true)
	default:
		m.Body = bytes.Clone(m.Body)
		s.post(event{kind: eventDiagnosis, message: m, size: len(d.Payload)})
	}
}

func (s udptundPeer) dropUnreadable(now time.Time, err error, zero bool) {
	cause := drop.UnexpectedControl
	switch {
	case errors.Is(err, message.ErrCRC):
		cause = drop.CRCMismatch
	case errors.Is(err, message.ErrMalformed):
		cause = drop.Malformed
	case errors.Is(err, message.ErrAuth):
		cause = drop.AuthFailed
		s.path.Warnings.AuthFailed(now, s.Keys != nil)
	}
	s.drop(cause)
	if zero && (cause == drop.CRCMismatch || cause == drop.Malformed) {
		s.path.control.damaged.Add(1)
	}
}
