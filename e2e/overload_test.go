package e2e

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/internal/wire/message"
	"github.com/udptund/udptund/tunnel"
)

// B has two paths on one port, and so on the same sockets: the default tunnel's, which must
// notice nothing, and the flooded one, to a second address of A.
func TestFloodsDoNotStarveAnotherPathsKeepalives(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		// Each flood lasts longer than the three silent intervals that take a path down.
		const interval = 300 * time.Millisecond
		heavy(t)
		net := newNetwork(t)
		second := net.A.Addr.Next()
		net.A.AddAddress(lab.Uplink, second.String()+"/64")
		a, b := net.StartZeroPair(on(datapath),
			lab.Only(net.A, lab.Set("local", net.A.Addr.String()), lab.AddTunnel(lab.Table{"name": "flooded", "local": second.String()})),
			lab.Only(net.B, lab.AddTunnel(lab.Table{"name": "flooded", "remote": second.String()})),
			lab.Set("keepalive_interval", interval.String()))
		waitSettled(datapath, a, b)
		settled := time.Now()
		random := rand.New(rand.NewPCG(3, 4))
		request := func() lab.Packet {
			m := message.Message{Kind: message.Request, VNI: 1, Nonce: random.Uint64()}
			p := lab.Outer(a, b, m.Append(nil, message.RequestLen, nil))
			p.Src = second
			p.Zero = random.IntN(2) == 0
			return p
		}
		// flood returns how many control messages B sent each second meanwhile, allowing a second for a first burst.
		control := net.Router.Count(lab.From(b), lab.Control())
		flood := func(next func() lab.Packet) float64 {
			packets := make([][]byte, 1024)
			for i := range packets {
				packets[i] = next().Bytes()
			}
			start := time.Now()
			before := control.Hits()
			for sent := 0; sent < 20_000 || time.Since(start) < 4*interval; sent++ {
				net.Router.InjectRaw(b.Addr, packets[sent%1024])
			}
			return float64(control.Hits()-before) / (1 + time.Since(start).Seconds())
		}

		if rate := flood(request); rate > 1500 || b.Drops("rate_limited") == 0 {
			t.Errorf("requests drew %.0f control messages a second, and %d were limited", rate, b.Drops("rate_limited"))
		}

		flood(func() lab.Packet {
			p := request()
			p.Src = strangerAddress(random)
			return p
		})
		b.WaitDrops("unknown_peer", 1000)

		quoted := lab.Outer(b, a, lab.Geneve(1, lab.TypeIPv6, make([]byte, 1400)))
		quoted.Dst = second
		quote := quoted.Bytes()[:200]
		tooBig := []byte{2, 0, 0, 0, 0, 0, 1300 >> 8, 1300 & 0xFF}
		unreachable := []byte{1, 4, 0, 0, 0, 0, 0, 0}
		rate := flood(func() lab.Packet {
			report := slices.Concat([][]byte{tooBig, unreachable}[random.IntN(2)], quote)
			return lab.Packet{Src: net.Router.Addr, Dst: b.Addr, Protocol: unix.IPPROTO_ICMPV6, Payload: report}
		})
		if reports := b.TunnelNamed("flooded").ICMP; reports.Rejected < 1000 || rate > 500 {
			t.Errorf("reports drew %.0f control messages a second, and were counted as %+v", rate, reports)
		}

		requireUnchangedSince(t, settled, a, b)
		requireQuietLog(t, b)
		a.WaitReachable(b.Inner6)
	})
}

func TestChecksummedLimitSparesZeroChecksumsAndKeepalives(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		const limit, burst = 20, 1000
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath), lab.Only(net.B, lab.SetZero("checksummed_limit", limit)))
		waitSettled(datapath, a, b)
		settled := time.Now()
		socket := b.ListenUDP(b.Inner6, 9)
		send := func(text string, zero bool) {
			p := lab.Outer(a, b, lab.Geneve(1, lab.TypeIPv6, innerDatagram(a, b, 9, text)))
			p.Zero = zero
			net.Router.Inject(slices.Repeat([]lab.Packet{p}, burst)...)
		}

		start := time.Now()
		send("checksummed", false)
		send("unchecked", true)

		arrived := map[string]int{}
		lab.Wait(t, lab.Patience, "every packet to be delivered or counted", func() bool {
			for _, text := range waitingTexts(t, socket) {
				arrived[text]++
			}
			return arrived["unchecked"] == burst && arrived["checksummed"]+int(b.Drops("rate_limited")) >= burst
		})
		// One second's worth may come at once.
		got := arrived["checksummed"]
		most := limit * (1 + time.Since(start).Seconds())
		if got == 0 || float64(got) > most {
			t.Errorf("%d checksummed packets arrived, want 1 to %.0f", got, most)
		}
		waitKeepaliveRounds(net, a, b)
		requireUnchangedSince(t, settled, a, b)
	})
}
