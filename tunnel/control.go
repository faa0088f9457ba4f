package tunnel

import (
	"bytes"
	"errors"
	"time"

	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/udpport"
)

// requestRate bounds one path's answers (RFC 6936 §7). A validation sweep and a probe fit in it together.
var requestRate = limit.Rate{PerSecond: 1000, Burst: 600}

// receiveControl takes a packet with the O bit. The checks run from cheap to dear, but the rate
// limit comes last, so that packets without the key cannot use up the real peer's share.
func (p *path) receiveControl(now time.Time, s *pathSetup, h encap.Header, d *udpport.Datagram) {
	first := s.circuits[0]
	if h.Protocol != encap.ProtoControl || p.kind != peerCooperates {
		first.drop(dropUnexpectedControl)
		if h.Protocol == encap.ProtoControl {
			p.warnUnexpectedControl(now)
		}
		return
	}
	m, err := message.Parse(d.Payload, s.keys)
	switch {
	case errors.Is(err, message.ErrCRC):
		first.dropDamaged(dropCRCMismatch, d.Zero)
		return
	case errors.Is(err, message.ErrMalformed):
		first.dropDamaged(dropMalformed, d.Zero)
		return
	case errors.Is(err, message.ErrAuth):
		first.drop(dropAuthFailed)
		p.warnAuthFailed(now, s)
		return
	case err != nil || m.Kind < message.Request || m.Kind > message.SurveyAnswer:
		first.drop(dropUnexpectedControl)
		return
	}

	fresh, behind := true, false
	if s.keys != nil {
		fresh, behind = p.admitSequence(m.Sequence)
	}
	switch {
	case m.Kind == message.Answer && (fresh || behind):
		// Only its nonce can tell whether an answer from behind the window is new.
		m.Body = nil
		p.post(first, event{kind: eventAnswer, message: m, behind: behind})
	case !fresh:
		first.drop(dropReplayed)
	case !p.requestBucket.Allow(now, requestRate):
		first.drop(dropRateLimited)
	case m.Kind == message.Request:
		p.answer(now, s, &m, d)
	default:
		p.post(first, event{kind: eventSurvey, message: ownBody(m), size: len(d.Payload)})
	}
}

func ownBody(m message.Message) message.Message {
	m.Body = bytes.Clone(m.Body)
	return m
}

func (p *path) post(countOn *circuit, ev event) {
	if !p.inbox.post(ev) {
		countOn.drop(dropRateLimited)
	}
}

// answer replies at once, from the reader, so that the peer's verdict does not hang on our goroutines.
func (p *path) answer(now time.Time, s *pathSetup, request *message.Message, d *udpport.Datagram) {
	if len(d.Payload) < message.RequestLen {
		s.circuits[0].drop(dropMalformed) // the answer could be the larger, which would amplify
		return
	}
	c := s.byVNI[request.VNI]
	switch {
	case c == nil:
		p.warnUnknownVNI(now, request.VNI)
	case request.Flags.Has(message.TAP) != c.tap:
		c.warnWrongMode(now)
	}
	_, intact := p.crcTotals()
	answer := message.Message{
		Kind: message.Answer, VNI: request.VNI, Nonce: request.Nonce,
		Flags: message.ArrivedZero.If(d.Zero) | message.UnknownVNI.If(c == nil) | message.TAP.If(c != nil && c.tap),
		Seen:  message.Seen{Label: d.Label, TrafficClass: d.TrafficClass, Damaged: p.damaged.Load(), Intact: intact},
	}
	// A new label each time keeps one dead return leg from looking like a dead label of the asker's.
	// No label is answered in kind, for paths that drop labelled packets.
	var entropy uint32
	if d.Label != 0 {
		entropy = s.label.Confine(uint32(request.Nonce>>32)&packet.LabelMask | 1)
	}
	_, to := p.toward(s, entropy)
	if p.sendMessage(s, p.port.sockets, to, &answer, 0) != nil {
		s.circuits[0].drop(dropSendFailed)
	}
	if !p.state.Load().up {
		p.inbox.post(event{kind: eventRequest})
	}
}

func (p *path) admitSequence(sequence uint64) (fresh, behind bool) {
	p.replayMu.Lock()
	defer p.replayMu.Unlock()
	return p.replays.Admit(sequence), p.replays.Behind(sequence)
}

func (p *path) rewindReplays(sequence uint64) {
	p.replayMu.Lock()
	defer p.replayMu.Unlock()
	if p.replays.Behind(sequence) {
		p.replays.Rewind(sequence)
	}
}

// takeEcho reports whether an inner packet from a standard peer answers a probe, and is not for the host.
func (p *path) takeEcho(s *pathSetup, inner []byte) bool {
	if nonce, ok := s.prober.Reply(inner); ok {
		p.post(s.probed, event{kind: eventAnswer, message: message.Message{Kind: message.Answer, Nonce: nonce}})
		return true
	}
	// Without carrier the host cannot answer for its address, and the peer could never reply.
	if !p.state.Load().up && p.requestBucket.Allow(time.Now(), requestRate) {
		from, to := p.toward(s, s.label.Confine(1))
		if s.probed.sendInner(from, to, func(b []byte) []byte { return s.prober.Answer(b, inner) }) != nil {
			s.probed.drop(dropSendFailed)
		}
	}
	return false
}
