package main

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const (
	startUp  = "All up, s"
	shutDown = "Exit, s"
	idleCPU  = "Idle CPU, % of a core"
)

var scaleColumns = []string{startUp, shutDown, memory, idleCPU, oneStream}

// scale measures one daemon as its tunnels multiply, first to one peer and then to a peer each.
func (o options) scale() error {
	rows := [][]string{append([]string{"Tunnels"}, scaleColumns...)}
	for _, peerEach := range []bool{false, true} {
		for _, count := range o.tunnelCounts {
			title := fmt.Sprintf("%d to one peer", count)
			if peerEach {
				if count == 1 {
					continue
				}
				title = fmt.Sprintf("%d to %d peers", count, count)
			}
			progress("scale: %s", title)
			f := figures{}
			if err := lab.Run(os.Stderr, func(t lab.T) { o.measureScale(t, count, peerEach, f) }); err != nil {
				return err
			}
			row := []string{title}
			for _, column := range scaleColumns {
				row = append(row, f[column].String())
			}
			rows = append(rows, row)
		}
	}
	if len(rows) == 1 {
		return nil
	}
	return o.publish("scale", table(rows))
}

func (o options) measureScale(t lab.T, count int, peerEach bool, into figures) {
	const settling, idling, patience, tcpRuns = 3 * time.Second, 5 * time.Second, 2 * time.Minute, 3
	n := lab.New(t, o.binary, lab.Topology{})
	c := kernelTUN
	tunnels := lab.Options(moreTunnels(n, count-1, peerEach), c.options())
	a, b := n.Prepare(n.A, tunnels), n.Start(n.B, tunnels)

	start := time.Now()
	a.Start()
	for slices.ContainsFunc(a.Status().Tunnels, func(s tunnel.TunnelStatus) bool { return !c.holds(s) }) {
		if time.Since(start) > patience {
			t.Fatalf("%d tunnels are not all %v after %v", count, c, time.Since(start))
		}
		time.Sleep(time.Since(start) / 20) // A large status is costly, so ask no more often than precision needs.
	}
	into.add(startUp, time.Since(start).Seconds())
	r := c.rig(t, n, a, b)

	time.Sleep(settling)
	before := processCPU(t, a.Process)
	time.Sleep(idling)
	into.add(idleCPU, 100*(processCPU(t, a.Process)-before).Seconds()/idling.Seconds())

	for range min(o.rounds, tcpRuns) {
		gigabits, _ := r.tcp(o.seconds)
		into.add(oneStream, gigabits)
	}
	r.verify()
	into.add(memory, a.PeakMiB())

	// A killed daemon's devices would go one by one, which takes far longer.
	stop := time.Now()
	a.Signal(syscall.SIGTERM)
	must(t, "stop the daemon", a.WaitExit(patience))
	into.add(shutDown, time.Since(stop).Seconds())
	b.Signal(syscall.SIGTERM)
	must(t, "stop the peer", b.WaitExit(patience))
}

// moreTunnels adds tunnels between A and B. For a peer each, B gets as many addresses.
func moreTunnels(n *lab.Network, count int, peerEach bool) lab.Option {
	n.Router.AddRoute("2001:db8:b:1::/64", n.B.Addr)
	var options []lab.Option
	for i := range count {
		name, vni, peer := fmt.Sprint("more", i), i+2, n.B.Addr.String()
		if peerEach {
			peer = fmt.Sprintf("2001:db8:b:1::%x", i+1)
			n.B.AddAddress("lo", peer+"/128")
		}
		options = append(options,
			lab.Only(n.A, lab.AddTunnel(lab.Table{"name": name, "vni": vni, "remote": peer})),
			lab.Only(n.B, lab.AddTunnel(lab.Table{"name": name, "vni": vni, "local": peer})))
	}
	return lab.Options(options...)
}
