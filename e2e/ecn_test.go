package e2e

import (
	"net/netip"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// The ECN codepoints of RFC 3168.
const (
	notECT uint8 = iota
	ect1
	ect0
	congested
)

// ecnAfterTunnel is RFC 6040's Figure 4, by inner and then outer codepoint. Not-ECT under CE is dropped.
var ecnAfterTunnel = [4][4]uint8{
	notECT:    {notECT, notECT, notECT},
	ect1:      {ect1, ect1, ect1, congested},
	ect0:      {ect0, ect1, ect0, congested},
	congested: {congested, congested, congested, congested},
}

func TestECNCrossesAndDSCPIsCopiedOutwardOnly(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		datapath tunnel.Datapath
		sending  string
	}{
		"kernel":      {tunnel.DatapathKernel, zero},
		"socket":      {tunnel.DatapathSocket, zero},
		"checksummed": {tunnel.DatapathSocket, calculated},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachMode(t, func(t *testing.T, mode tunnel.Mode) {
				net := newNetwork(t)
				options := []lab.Option{on(c.datapath), lab.Set("mode", mode)}
				if c.sending == zero {
					options = append(options, zeroEnabled)
				}
				a, b := net.StartPair(options...)
				a.WaitSending(c.sending)
				a.WaitReachable(b.Inner6)
				a.WaitReachable(b.Inner4)
				checkECNTable(net, a, b)
			})
		})
	}
}

func checkECNTable(net *network, a, b *lab.Daemon) {
	const innerDSCP, routersDSCP, size = 46, 10, 500
	t := net.t
	sent := net.Router.Capture()
	delivered := b.CaptureOn(lab.Device)
	net.Router.SetDSCP(routersDSCP, lab.From(a))
	port := uint16(1000)
	for outer := range congested + 1 {
		// The latest rule has the last word. The size spares neighbour discovery.
		net.Router.SetECN(outer, lab.From(a), lab.Data(), lab.LongerThan(size))
		for inner := range congested + 1 {
			for _, ends := range [][2]netip.Addr{{a.Inner6, b.Inner6}, {a.Inner4, b.Inner4}} {
				port++
				class := innerDSCP<<2 | inner
				drops := b.Drops("ecn")
				isOurs := func(p lab.Packet) bool { return p.DstPort == port }
				a.Inject(lab.Packet{Src: ends[0], Dst: ends[1], TrafficClass: class, DstPort: port, Payload: make([]byte, size)})

				left := sent.WaitFor("the outer packet", func(p lab.Packet) bool { carried, _ := p.Inner(); return isOurs(carried) })
				if left.TrafficClass != class {
					t.Errorf("to %v: inner class %#x left in outer class %#x", ends[1], class, left.TrafficClass)
				}
				if inner == notECT && outer == congested {
					b.WaitDrops("ecn", drops+1)
					if len(delivered.Packets().Where(isOurs)) > 0 {
						t.Errorf("to %v: a congestion mark was lost on a packet that cannot carry it", ends[1])
					}
					continue
				}
				got := delivered.WaitFor("the inner packet", isOurs)
				if want := innerDSCP<<2 | ecnAfterTunnel[inner][outer]; got.TrafficClass != want {
					t.Errorf("to %v: ECN %02b under %02b arrived in class %#x, want %#x", ends[1], inner, outer, got.TrafficClass, want)
				}
				if got.Dst.Is4() && lab.Checksum(got.Raw[:20]) != 0 {
					t.Errorf("ECN %02b under %02b arrived with a wrong IPv4 header checksum", inner, outer)
				}
			}
		}
	}
}
