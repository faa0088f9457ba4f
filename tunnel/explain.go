package tunnel

import (
	"fmt"
	"time"

	"github.com/udptund/udptund/internal/datapath/warning"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/keepalive"
)

// This file puts a tunnel's condition into words.

func (e *Endpoint) causeOfChange(t *tunnel, was Condition) string {
	switch now := t.condition; {
	case now.State == was.State && now.Step != was.Step && now.Step != "":
		return explainSteps(t.assessed.Data)
	case now.State == was.State && now.Step != was.Step:
		return "data is no longer lost when it is sent the usual way"
	case now.State == stateWaiting || now.State != was.State || now.Reason != was.Reason:
		return t.cause
	case now.PathMTU != was.PathMTU:
		return fmt.Sprintf("the path MTU went from %d to %d", was.PathMTU, now.PathMTU)
	case now.MTU != was.MTU:
		return fmt.Sprintf("the MTU went from %d to %d, with the settings, the bridge or the peer's path", was.MTU, now.MTU)
	case now.Datapath == DatapathKernel:
		return "data moved to the kernel path"
	}
	if obstacle := e.kernelObstacle(t); obstacle != nil && t.forwarding.binding.configured.Kernel {
		return "data left the kernel path: " + obstacle.Error()
	}
	return "the configuration moved data to the socket path"
}

// explain returns the state and reason as a sentence, and what to do about it.
func (t *tunnel) explain(now time.Time) (detail, advice string) {
	p, port := t.path(), t.spec.Port
	switch {
	case t.condition.State == stateWaiting || p == nil:
		return "Waiting: " + t.cause + ".", "The tunnel starts by itself once that is mended."
	case t.condition.State == stateDown:
		return t.explainDown(now, p)
	}
	switch keepalive.Reason(t.condition.Reason) {
	case keepalive.Validated:
		return "The path carries zero checksums: " + t.cause + ".", ""
	case path.ReasonForced:
		return "Zero checksums are sent without proof, as force_zero_checksum demands.",
			"If the path drops them, nothing will notice. Set probe_address instead, if a host behind the peer answers ping."
	case keepalive.PortNotEnabled:
		return fmt.Sprintf("Checksums are calculated, because port %d is not in send_ports.", port),
			"On a managed network, list the port under [zero_checksum] at both ends to use the kernel path."
	case keepalive.PeerRefuses:
		return "Checksums are calculated, because the peer does not accept zero.",
			fmt.Sprintf("Add port %d to receive_ports at the peer.", port)
	case keepalive.Validating:
		return "Checksums are calculated while the path is tested with zero.", ""
	case keepalive.PathDropsZero:
		advice = fmt.Sprintf("Run `udptund probe %s` to find where. Zero returns by itself once it passes.", t.spec.Name)
		if p.Peer == path.PeerEchoes {
			advice = "Check that the peer accepts zero checksums (udp6zerocsumrx on Linux). " + advice
		}
		return "Checksums are calculated, because the path drops zero: " + t.cause + ".", advice
	case path.ReasonSteppedDown:
		return "Checksums are calculated, because " + t.cause + ".", ""
	case keepalive.PathCorrupts:
		return "Checksums are calculated, because the path damages datagrams that have none: " + t.cause + ".",
			fmt.Sprintf("Run `udptund probe %s`, and look for a faulty link or middlebox.", t.spec.Name)
	}
	return "Checksums are calculated, and the path is assumed to be up, because a standard peer answers no keepalives.",
		"Set probe_address to an inner address behind the peer."
}

func (t *tunnel) explainDown(now time.Time, p *peerPath) (detail, advice string) {
	if t.placement.Looping {
		return "The path is down.", warning.LoopDetail
	}
	stats := p.Stats()
	if stats.SendError != nil {
		return fmt.Sprintf("Keepalives cannot leave this host: %v.", stats.SendError), "Check this host's firewall, routes and IPsec policy."
	}
	detail = "The peer does not answer keepalives"
	advice = fmt.Sprintf("Check that udptund runs there with remote = %q, and that UDP port %d passes both ways.",
		p.Local.Addr(), t.spec.Port)
	if p.Peer == path.PeerEchoes {
		echo, vni := p.Echo()
		detail = fmt.Sprintf("%s does not answer echo requests through the tunnel", echo.Target)
		advice = fmt.Sprintf("Check the peer's tunnel (VNI %d, port %d, remote %s), and that the address answers ping.",
			vni, t.spec.Port, p.Local.Addr())
	}
	if stats.ICMP.Unreachable(now) {
		detail += "; ICMPv6 says " + stats.ICMP.Last.String()
	}
	return detail + ".", advice
}

const slowZeroAdvice = "Without the kernel path, zero checksums are slower than calculated ones. " +
	"For speed, get the kernel path working, or take the port out of send_ports."
