package path

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/path/echo"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/keepalive"
)

// The reasons of a path that cannot be tested.
const (
	ReasonForced       keepalive.Reason = "forced"
	ReasonUnverifiable keepalive.Reason = "unverifiable"
)

// standardPeer is what both kinds of standard peer share. Their probes are inner packets.
type standardPeer struct{ *setup }

func (standardPeer) answered(time.Time, *message.Message) {}

func (s standardPeer) receiveControl(now time.Time, h encap.Header, _ *udpport.Datagram) {
	s.drop(drop.UnexpectedControl)
	if h.Protocol == encap.ProtoControl {
		s.path.Warnings.UnexpectedControl(now)
	}
}

// sendInner sends through t the inner packet that build appends, unless it returns nil.
func (s standardPeer) sendInner(t *Tunnel, e envelope, build func([]byte) []byte) error {
	return s.transmit(e, func(b []byte) []byte {
		b = build(append(b, make([]byte, encap.BaseLen)...))
		if b != nil {
			protocol := encap.Protocol(t.TAP, packet.Parse(b[encap.BaseLen:], t.TAP).EtherType)
			s.Format.Append(b[:0], encap.Header{VNI: t.VNI, Protocol: protocol})
		}
		return b
	})
}

func (q probe) innerSize() int { return q.Size - encap.OuterLen - encap.BaseLen }

// echoingPeer probes with echo requests to a host behind the peer.
type echoingPeer struct {
	standardPeer
	// through is the first tunnel that has a probe address.
	through *Tunnel
	config  echo.Config
	echoes  *echo.Prober
}

// newEchoingPeer keeps the previous echoes if they still fit, with the MAC address that they have learnt.
func newEchoingPeer(s *setup, previous peerKind) *echoingPeer {
	through := &s.Tunnels[slices.IndexFunc(s.Tunnels, func(t Tunnel) bool { return t.Echo.Target.IsValid() })]
	p := &echoingPeer{standardPeer: standardPeer{s}, through: through, config: through.Echo}
	if old, ok := previous.(*echoingPeer); ok {
		p.config.Identifier = old.config.Identifier
		if p.config == old.config {
			p.echoes = old.echoes
			return p
		}
	}
	p.config.Identifier = 1 + rand.N[uint16](math.MaxUint16)
	p.echoes = echo.New(p.config)
	return p
}

// Echo returns how echo requests are sent, and the VNI of their tunnel. For other peers it returns zeros.
func (p *Path) Echo() (cfg echo.Config, vni uint32) {
	if e, ok := p.setup.Load().peerKind.(*echoingPeer); ok {
		return e.config, e.through.VNI
	}
	return cfg, 0
}

func (*echoingPeer) verdict(probed keepalive.Verdict) keepalive.Verdict { return probed }

func (p *echoingPeer) quotedNonce(quote []byte) uint64 {
	nonce, _ := p.echoes.Quoted(quote[encap.BaseLen:])
	return nonce
}

func (p *echoingPeer) send(now time.Time, q probe) error {
	e := p.probeEnvelope(q)
	solicitation := e
	solicitation.Zero = false
	solicitation.HopLimit = 0
	if err := p.sendInner(p.through, solicitation, func(b []byte) []byte { return p.echoes.Solicit(b, now) }); err != nil {
		return err
	}
	return p.sendInner(p.through, e, func(b []byte) []byte {
		if q.FullSize {
			return p.echoes.CoveredRequest(b, q.Nonce, q.innerSize())
		}
		return p.echoes.Request(b, q.Nonce, q.innerSize())
	})
}

func (p *echoingPeer) receiveInner(now time.Time, vni uint32, inner []byte) bool {
	if vni != p.through.VNI {
		return false
	}
	if nonce, ok := p.echoes.Reply(inner); ok {
		p.path.traceEchoReply(nonce)
		// A standard peer cannot say whether it accepts zero, so the probes find out.
		p.post(event{kind: eventAnswer, message: message.Message{Kind: message.Answer, Flags: message.AcceptsZero, Nonce: nonce}})
		return true
	}
	// Without carrier the host cannot answer for its address, and the peer could never reply.
	if !p.path.State().Up && p.path.control.requests.Allow(now, requestRate) {
		answer := func(b []byte) []byte { return p.echoes.Answer(b, inner) }
		if p.sendInner(p.through, p.envelope(p.Label.Confine(1)), answer) != nil {
			p.through.Drops.Count(drop.SendFailed)
		}
	}
	return false
}

// silentPeer has no keepalives, and assumes that the path is up. Its probes only draw ICMPv6 errors.
type silentPeer struct{ standardPeer }

func (silentPeer) receiveInner(time.Time, uint32, []byte) bool { return false }

func (s silentPeer) verdict(keepalive.Verdict) keepalive.Verdict {
	switch {
	case !s.SendZero:
		return keepalive.Verdict{Up: true, Reason: keepalive.PortNotEnabled, Cause: "zero checksums are not enabled here"}
	case s.ForceZero:
		return keepalive.Verdict{Up: true, SendZero: true, Reason: ReasonForced, Cause: "force_zero_checksum is set"}
	}
	return keepalive.Verdict{Up: true, Reason: ReasonUnverifiable, Cause: "a standard peer answers no keepalives"}
}

func (s silentPeer) quotedNonce(quote []byte) uint64 {
	nonce, _ := echo.QuotedFiller(quote[encap.BaseLen:], s.Tunnels[0].TAP)
	return nonce
}

func (s silentPeer) send(_ time.Time, q probe) error {
	t := &s.Tunnels[0]
	return s.sendInner(t, s.probeEnvelope(q), func(b []byte) []byte { return echo.Filler(b, t.TAP, t.MAC, q.Nonce, q.innerSize()) })
}
