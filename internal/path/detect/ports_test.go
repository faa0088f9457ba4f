package detect_test

import (
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/simpath"
)

func TestPortsAreProvenAtOnce(t *testing.T) {
	simpath.Each(t, 50, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{idle: true, noStart: true})
		return p.Await(200*ms, "every port", func() bool { return p.portsInUse() == autoPorts })
	})
}

func TestPortsThatAFirewallRefusesAreNotUsed(t *testing.T) {
	for name, refuses := range map[string]func(datagram) bool{
		"all":       otherPorts,
		"zero only": func(d datagram) bool { return d.zero && otherPorts(d) },
	} {
		t.Run(name, func(t *testing.T) {
			simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
				p := newPath(w, setup{noStart: true})
				p.out, p.back = loses(1, refuses), loses(1, refuses)
				p.Await(200*ms, "zero", p.sendsZero)
				p.Keep(20*time.Second, "the tunnel port", func() bool { return p.portsInUse() == 1 && p.quiet() && p.sendsZero() })

				p.out, p.back = nil, nil
				return p.Await(20*time.Second, "every port", func() bool { return p.portsInUse() == autoPorts })
			})
		})
	}
}

func TestFirewallThatStartsToRefusePortsRaisesNoWarning(t *testing.T) {
	simpath.Each(t, 20, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{})
		p.out, p.back = loses(1, otherPorts), loses(1, otherPorts)
		took := p.Await(3*time.Second, "whole flows", p.whole)
		p.Keep(10*time.Second, "the tunnel port", func() bool { return p.portsInUse() == 1 && p.quiet() && p.sendsZero() })
		return took
	})
}

func TestNewPortsAreProvenAfterAReload(t *testing.T) {
	simpath.Each(t, 5, simpath.Calm, func(w *simpath.World) time.Duration {
		p := newPath(w, setup{fixedPort: true})
		p.cfg.Legs.Ports = sixteenPorts
		p.wake = p.Now()
		p.Reconfigure(p.Now(), p.cfg)
		if p.portsInUse() != 1 {
			p.Fatalf("%d ports are in use before any probe", p.portsInUse())
		}
		return p.Await(100*ms, "every port", func() bool { return p.portsInUse() == autoPorts || !p.sendsZero() })
	})
}
