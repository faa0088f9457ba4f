package overlay

import (
	"slices"

	programs "github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/encap"
)

// These ports are both dynamic (RFC 7348 §5) and among those that Linux picks from by default.
const (
	firstSourcePort = 49152
	lastSourcePort  = 60999
)

// devices are the kernel's on one port. They are replaced, never changed.
type devices []underlay.Link

func devicesOn(port uint16, links []underlay.Link) (d devices) {
	for _, l := range links {
		if l.Tunnel.Port == port {
			d = append(d, l)
		}
	}
	return d
}

func (d devices) names() []string {
	names := make([]string, len(d))
	for i, l := range d {
		names[i] = l.Name
	}
	return names
}

func (d devices) where(keep func(underlay.Link) bool) devices {
	return slices.DeleteFunc(slices.Clone(d), func(l underlay.Link) bool { return !keep(l) })
}

// listening returns those that have a socket for IPv6.
func (d devices) listening() devices {
	return d.where(func(l underlay.Link) bool { return l.Up && (!l.Tunnel.IPv4 || l.Tunnel.External) })
}

func (d devices) overIPv4() devices {
	return d.where(func(l underlay.Link) bool { return l.Tunnel.IPv4 })
}

// tooWideFor names the devices whose largest packets do not fit a path. Many peers ask the same.
func (o *Overlay) tooWideFor(pathMTU int) []string {
	if o.tooWide[pathMTU] == nil {
		isTooWide := func(l underlay.Link) bool { return l.MTU+encap.Overhead(l.Ethernet, false, false) > pathMTU }
		o.tooWide[pathMTU] = o.devices.listening().where(isTooWide).names()
	}
	return o.tooWide[pathMTU]
}

// deviceSettings is what the paths to all peers need to know of the devices. It is compared with ==.
type deviceSettings struct {
	listening, acceptZero, sendZero bool
	sourcePorts                     [programs.SourcePortCount]uint16
}

func (d devices) settings() (s deviceSettings) {
	first := firstSourcePort
	last := lastSourcePort
	listening := d.listening()
	s.listening = len(listening) > 0
	// Geneve devices share the socket of whichever came up first, whatever their own flags.
	s.acceptZero = s.listening && !slices.ContainsFunc(listening, func(l underlay.Link) bool { return !l.Tunnel.AcceptsZero })
	for _, l := range listening {
		t := l.Tunnel
		if t.SendsZero {
			s.sendZero = true
		}
		// A firewall may pass only the range that a device was given.
		if t.FirstSourcePort < t.LastSourcePort && t.FirstSourcePort > 1 {
			first = int(t.FirstSourcePort)
			last = int(t.LastSourcePort)
		}
	}
	for i := range s.sourcePorts {
		s.sourcePorts[i] = uint16(first + i*(last-first)/len(s.sourcePorts))
	}
	return s
}
