package overlay

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/dchest/siphash"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
)

// A stranger is an address inside the prefixes that this host has sent no data to. Its source may be forged, so it gets
// no Peer until it has answered a challenge, which is a request whose nonce only we can make. Until then nothing is kept.

// A challenge can be answered in its own epoch and in the next.
const challengeEpoch = 5 * time.Second

// strangerRate bounds the replies to all strangers together. Each is no larger than what it replies to.
var strangerRate = limit.Rate{PerSecond: 5000, Burst: 5000}

type strangers struct {
	secret  flowlabel.Key
	replies *limit.Bucket
}

func newStrangers() strangers {
	return strangers{secret: flowlabel.NewKey(), replies: new(limit.Bucket)}
}

func (s *strangers) nonce(key programs.Key, at time.Time) uint64 {
	subject := slices.Concat(key.Local.AsSlice(), key.Remote.AsSlice())
	subject = binary.BigEndian.AppendUint16(subject, key.Port)
	subject = binary.BigEndian.AppendUint64(subject, uint64(at.UnixNano()/int64(challengeEpoch)))
	return siphash.Hash(binary.LittleEndian.Uint64(s.secret[:8]), binary.LittleEndian.Uint64(s.secret[8:]), subject)
}

func (s *strangers) proves(key programs.Key, now time.Time, nonce uint64) bool {
	return nonce == s.nonce(key, now) || nonce == s.nonce(key, now.Add(-challengeEpoch))
}

func (g receiver) receiveFromStranger(s *Snapshot, key programs.Key, link int, d *udpport.Datagram) {
	now := time.Now()
	drops := &s.overlay.drops
	m, err := message.Parse(d.Payload, nil)
	switch {
	case err != nil:
		drops.Count(drop.Malformed)
	case m.Kind == message.Answer && g.strangers.proves(key, now, m.Nonce):
		g.find(key, link, programs.Counters{})
	case m.Kind != message.Request && m.Kind != message.SurveyRequest || len(d.Payload) < message.RequestLen:
		drops.Count(drop.UnexpectedControl)
	case !g.strangers.replies.Allow(now, strangerRate):
		drops.Count(drop.RateLimited)
	default:
		reply := g.replyToStranger(now, s, key, &m, d)
		from := udpport.Source{AddrPort: netip.AddrPortFrom(key.Local, key.Port), VRF: g.vrfOf(link)}
		to := udpport.Destination{Addr: key.Remote, Port: key.Port, Label: uint32(m.Nonce>>32|1) & packet.LabelMask}
		if s.raw.Send(from, to, reply.Append(nil, message.RequestLen, nil)) != nil {
			drops.Count(drop.SendFailed)
		}
	}
}

// replyToStranger challenges one that sends data, since only a Peer can count that. Any other gets a plain answer.
func (g receiver) replyToStranger(now time.Time, s *Snapshot, key programs.Key, m *message.Message, d *udpport.Datagram) message.Message {
	// With Standby, a challenge is never challenged in its turn.
	flags := message.Overlay | message.Standby | message.TAP | message.AcceptsZero.If(s.settings.acceptZero)
	needsPeer := !m.Flags.Has(message.Standby) || m.Kind == message.SurveyRequest
	if needsPeer && !s.full {
		return message.Message{Kind: message.Request, Flags: flags, Nonce: g.strangers.nonce(key, now)}
	}
	return message.Message{
		Kind: message.Answer, Flags: flags | message.ArrivedZero.If(d.Zero) | message.DeviceDown.If(!s.settings.listening), Nonce: m.Nonce,
		Seen: message.Seen{Label: d.Label, TrafficClass: d.TrafficClass},
	}
}
