package path

import (
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/path/diagnose"
	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
)

// diagnosisTransport lends a path to its diagnose.Session.
type diagnosisTransport struct{ *Path }

func (p diagnosisTransport) SurveyConfig() survey.Config {
	s := p.setup.Load()
	return survey.Config{Peer: s.surveyedPeer(), Zero: s.SendZero, LinkMTU: s.LinkMTU, RTT: p.Stats().RTT, LabelSent: p.LabelSent, DSCP: s.QoS.Class(0) >> 2}
}

func (p diagnosisTransport) SendProbe(now time.Time, next survey.Probe) {
	s := p.setup.Load()
	// A diagnosis tries every leg, even those that flows have been moved off.
	q := probe{
		Probe: probing.Probe{
			Nonce: next.Nonce, Flow: s.entropies().WithoutTable(next.Flow), Size: next.Size, Zero: next.Zero, FullSize: next.Covered,
			OwnClass: next.OwnClass, TrafficClass: next.TrafficClass, VNI: s.Tunnels[0].VNI,
		},
		hopLimit: next.HopLimit,
	}
	if next.Unlabelled {
		q.Flow &^= packet.LabelMask
	}
	if next.Tally != 0 {
		m, size := diagnose.TallyRequest(next)
		m.VNI = q.VNI
		_ = s.sendMessage(s.probeEnvelope(q), m, size)
		return
	}
	_ = s.peerKind.send(now, q)
}

func (p diagnosisTransport) SendMessage(m *message.Message, size int, label uint32) {
	s := p.setup.Load()
	m.VNI = s.Tunnels[0].VNI
	entropy := label
	if label != 0 {
		entropy = s.entropies().Entropy(label)
	}
	if s.sendMessage(s.envelope(entropy), m, size) != nil {
		s.drop(drop.SendFailed)
	}
}
