package tunnel_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab/fake"
	"github.com/udptund/udptund/tunnel"
)

func crcAll(s *tunnel.Spec)   { s.CRCAll = true }
func standard(s *tunnel.Spec) { s.Peer = tunnel.PeerStandard }

func (n *node) listNoPort() { n.cfg.SendZeroPorts, n.cfg.ReceiveZeroPorts = nil, nil }

func TestFakeAdviceFitsTheConfig(t *testing.T) {
	const private = "fd00:1::1"
	pair := func(edits ...edit) func(*world) {
		return func(w *world) {
			w.a.start(spec("tun0", addressB, edits...))
			w.b.start(spec("tun0", addressA, edits...))
		}
	}
	unlisted := func(datapath tunnel.Datapath, edits ...edit) func(*world) {
		return func(w *world) {
			w.a.listNoPort()
			w.a.cfg.Datapath = datapath
			pair(edits...)(w)
		}
	}
	onSockets := func(edits ...edit) func(*world) {
		return func(w *world) {
			w.a.cfg.Datapath = tunnel.DatapathSocket
			pair(edits...)(w)
		}
	}
	alone := func(edits ...edit) func(*world) {
		return func(w *world) {
			w.a.AddLink("lan0", private)
			w.a.start(spec("tun0", addressB, append([]edit{locals(addressA)}, edits...)...))
		}
	}
	// The advice must have all of says, and not never. With nothing to say, there must be none.
	for name, c := range map[string]struct {
		start         func(*world)
		state, reason string
		says          []string
		never         string
	}{
		"all is well":                  {start: pair(), state: "up", reason: "validated"},
		"no port listed":               {unlisted(tunnel.DatapathAuto), "up", "port_not_enabled", []string{`datapath = "kernel"`, "[zero_checksum]"}, "send_ports"},
		"no port listed, on kernel":    {start: unlisted(tunnel.DatapathKernel), state: "up", reason: "port_not_enabled"},
		"no port listed, on sockets":   {start: unlisted(tunnel.DatapathSocket), state: "up", reason: "port_not_enabled"},
		"no port listed, a CRC on all": {start: unlisted(tunnel.DatapathAuto, crcAll), state: "up", reason: "port_not_enabled"},
		"listed only for receiving": {start: func(w *world) {
			w.a.cfg.Datapath, w.a.cfg.SendZeroPorts = tunnel.DatapathAuto, nil
			pair()(w)
		}, state: "up", reason: "port_not_enabled"},
		"zero on sockets":    {onSockets(), "up", "validated", []string{`datapath = "auto"`, "send_ports"}, "working"},
		"zero, a CRC on all": {onSockets(crcAll), "up", "validated", []string{"send_ports"}, "datapath"},
		"the peer refuses": {func(w *world) {
			w.b.listNoPort()
			pair()(w)
		}, "up", "peer_refuses", []string{"6081 to receive_ports"}, "probe"},
		"the path drops zero": {func(w *world) {
			w.AddFilter(func(p *fake.Packet) bool { return !p.Zero })
			pair()(w)
		}, "up", "path_drops_zero", []string{"udptund probe tun0"}, "udp6zerocsumrx"},
		"a standard peer": {alone(standard), "up", "unverifiable", []string{"probe_address"}, "udptund"},
		"forced":          {alone(standard, func(s *tunnel.Spec) { s.ForceZero = true }), "up", "forced", []string{"probe_address"}, "udptund"},
		"no peer":         {alone(), "down", "path_down", []string{`remote = "` + addressA + `"`, "port 6081"}, "key"},
		"no peer, keyed":  {alone(keyed), "down", "path_down", []string{`remote = "` + addressA + `"`, "roaming = true"}, "key_file"},
		"no peer, behind a port forward": {
			alone(keyed, func(s *tunnel.Spec) { s.Remote = "[" + addressB + "]:16081" }), "down", "path_down", []string{"port 16081"}, "port 6081",
		},
		"no peer, a private address":        {alone(locals(private)), "down", "path_down", []string{"roaming = true", "key_file"}, private},
		"no peer, a private address, keyed": {alone(keyed, locals(private)), "down", "path_down", []string{"roaming = true"}, private},
		"a hub that has gone": {func(w *world) {
			w.AddNAT(natAddress, w.a.link)
			w.startSpoke()
			w.b.stop()
		}, "down", "path_down", []string{"roaming = true"}, addressA},
		"a missing link": {alone(locals("lte9")), "waiting", "path_down", []string{"by itself"}, "peer"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(w *world) {
				c.start(w)
				time.Sleep(20 * time.Second)

				s := w.a.first()
				fits := s.Advice == ""
				if c.says != nil {
					fits = !strings.Contains(s.Advice, c.never)
				}
				for _, text := range c.says {
					fits = fits && strings.Contains(s.Advice, text)
				}
				if s.State != c.state || s.Reason != c.reason || !fits {
					w.Errorf("%s, %s: %q", s.State, s.Reason, s.Advice)
				}
			})
		})
	}
}

func TestFakeStatusSaysWhichDirectionIsBroken(t *testing.T) {
	const oneWay = "hears the peer, but the peer does not hear it"
	simulate(t, func(w *world) {
		w.startPair()
		w.AddFilter(func(p *fake.Packet) bool { return p.From.Addr().String() != addressA })
		time.Sleep(6 * time.Second)
		for range 100 {
			time.Sleep(300 * time.Millisecond)
			if a, b := w.a.first(), w.b.first(); !strings.Contains(a.Detail, oneWay) || b.State != "down" || strings.Contains(b.Detail, oneWay) {
				w.Fatalf("a: %s\nb: %s", a.Detail, b.Detail)
			}
		}

		w.b.stop()
		time.Sleep(4 * time.Second)
		if s := w.a.first(); strings.Contains(s.Detail, oneWay) {
			w.Errorf("with the peer gone: %s", s.Detail)
		}
	})
}

func TestFakeStatusNamesAFullTableOfCounters(t *testing.T) {
	simulate(t, func(w *world) {
		w.a.Fail(fake.AddCounters, errors.New("the table of counters is full"))
		w.startPair()
		if s := w.a.first(); s.Datapath != tunnel.DatapathSocket || !strings.Contains(s.DatapathDetail, "is full") {
			w.Errorf("%s: %q", s.Datapath, s.DatapathDetail)
		}
	})
}
