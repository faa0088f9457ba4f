package path

import (
	"math"

	"github.com/udptund/udptund/internal/path/survey"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
)

// Overlay is what sets the path to a remote end of an overlay apart from a tunnel's. Its Config has
// one Tunnel, with VNI 0, which stands for all of the kernel's devices on the port.
type Overlay struct {
	// Standard says that the peer is not known to run udptund. While the path is down, it then sends only on Ask.
	Standard bool
	// Idle says that no data has been sent for a while, so the peer need keep no counts for us.
	Idle bool
	// Quiet is as in probing.Facts.
	Quiet bool
}

// Ask has a path that sends only on demand send one keepalive.
func (p *Path) Ask() { p.inbox.post(event{kind: eventTurn}) }

// LosesData reports whether the latest counts have shown a loss of what is sent.
func (p *Path) LosesData() bool { return p.stats.Load().Outbound.Share > 0 }

// onDemand reports whether the path, while it is down, sends only when it is asked to.
func (s *setup) onDemand() bool { return s.Trial || s.Overlay != nil && s.Overlay.Standard }

func (s *setup) quiet() bool { return s.Overlay != nil && s.Overlay.Quiet }

func (s *setup) overlayFlags() message.Flags {
	if s.Overlay == nil {
		return 0
	}
	return message.Overlay | message.Standby.If(s.Overlay.Idle)
}

// surveyedPeer is the kind of peer that a diagnosis will meet.
func (s *setup) surveyedPeer() survey.Peer {
	if s.Overlay != nil && s.Overlay.Standard && !s.path.State().Up {
		return PeerSilent
	}
	return s.path.Peer
}

// allowForKernelDevices widens the checks of ICMPv6 errors, since those devices send any VNI from any port.
func (s *setup) allowForKernelDevices() {
	s.icmpRules.FirstSourcePort = 1
	s.icmpRules.LastSourcePort = math.MaxUint16
	s.icmpRules.HasVNI = func(uint32) bool { return true }
}

// checkedQuote returns the part of a quote that is checked. On an overlay's VXLAN port,
// neither a control message nor a header with extensions such as GBP is a plain VXLAN header.
func (s *setup) checkedQuote(quote []byte) []byte {
	if s.Overlay == nil || s.Format != encap.VXLAN {
		return quote
	}
	h, _, err := encap.VXLAN.Parse(quote)
	if err == nil || len(quote) >= encap.BaseLen && s.peerKind.quotedNonce(quote) != 0 {
		return encap.VXLAN.Append(nil, h)
	}
	return quote
}
