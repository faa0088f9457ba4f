package path

import (
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/message"
)

// answer replies at once, from the reader, so that the peer's verdict does not hang on our goroutines.
// A request that is not known to be fresh may be a recording, so nothing is learnt from it.
func (s udptundPeer) answer(now time.Time, request *message.Message, d *udpport.Datagram, fresh bool) {
	if len(d.Payload) < request.LeastLen() {
		s.drop(drop.Malformed) // the answer could be the larger, which would amplify
		return
	}
	if s.Looping {
		return // The answer could not get out.
	}
	p := s.path
	if fresh {
		p.heard.note(now)
	}
	t := s.byVNI[request.VNI]
	switch {
	case !fresh:
	case t == nil:
		p.Warnings.UnknownVNI(now, request.VNI)
	case request.Flags.Has(message.TAP) != t.TAP:
		t.Warnings.WrongMode(now, t.VNI, t.TAP)
	}
	crcs := p.CRCCounts()
	answer := message.Message{
		Kind: message.Answer, VNI: request.VNI, Nonce: request.Nonce,
		Flags: message.ArrivedZero.If(d.Zero) | message.UnknownVNI.If(t == nil) | message.TAP.If(t != nil && t.TAP) |
			message.DeviceDown.If(t != nil && t.DeviceDown),
		Seen: message.Seen{
			Label: d.Label, TrafficClass: d.TrafficClass, Damaged: crcs.Damaged + p.control.damaged.Load(), Intact: crcs.Intact,
		},
	}
	state := p.State()
	if request.PathMTU != 0 {
		answer.PathMTU = uint16(state.ToldMTU)
	}
	if request.Counts.Epoch != 0 {
		answer.Counts = p.completeCounts(request.Counts)
		if fresh {
			p.inbound.add(now, request.Counts.Epoch, answer.Counts)
		}
	}
	if others := p.shared.others.Load(); others != nil && request.Other.Epoch != 0 {
		answer.Other = others.arrivedBy(request.Other.Epoch)
	}
	if request.Instance != 0 {
		answer.Instance = p.Instance
	}
	// A request for any port is a search, and this host's firewall is among the things that may refuse it.
	if s.sendMessage(s.answerEnvelope(request, d), &answer, 0) != nil && !request.Flags.Has(message.AnyPort) {
		s.drop(drop.SendFailed)
	}
	if request.InReplyTo != 0 {
		p.inbox.post(event{kind: eventChallenge, message: message.Message{VNI: request.VNI}})
		return
	}
	// Anyone can forge a request, so a new MTU, role or run in one only prompts a keepalive, whose answer is believed.
	isNews := int(request.PathMTU) != state.PeerMTU.Path || request.Flags&message.Role != state.PeerRole || !fresh
	if isNews || !state.Up || p.Overdue() {
		p.inbox.post(event{kind: eventRequest})
	}
}

// answerEnvelope lets the nonce pick the return leg, so that a dead one does not look like a dead label of the asker's.
func (s udptundPeer) answerEnvelope(request *message.Message, d *udpport.Datagram) envelope {
	entropy, fromTunnelPort := s.entropies().Answer(request.Nonce, request.Flags.Has(message.AnyPort))
	e := s.envelope(s.Label.Confine(entropy))
	if fromTunnelPort || request.InReplyTo != 0 {
		e.sourcePort = s.path.Local.Port()
	}
	if d.Label == 0 {
		e.Label = 0 // The path may drop labelled packets.
	}
	return e
}

// answered notes what the peer sends, and whether it has a matching tunnel for the request's VNI.
func (s udptundPeer) answered(now time.Time, answer *message.Message) {
	s.path.notePeerSends(answer.Flags.Has(message.SendingZero))
	if t := s.byVNI[answer.VNI]; t != nil {
		s.notePeerDrop(now, t, answer.Flags)
	}
}
