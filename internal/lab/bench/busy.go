package main

import (
	"time"

	"github.com/udptund/udptund/internal/lab"
)

func busyHosts() (rows []contrast) {
	for _, load := range lab.BusyHosts {
		rows = append(rows, contrast{load.Name, load.Title + ": % of a core", func(t lab.T, binary string) string {
			n := lab.New(t, binary, lab.Topology{})
			a, _ := n.StartPair(lab.ZeroOn(lab.Port), lab.Only(n.A, load.Option()))
			load.Start(n.A)
			time.Sleep(3 * time.Second)
			return threeDigits(100 * a.CoreShare(10*time.Second))
		}})
	}
	return append(rows, contrast{"address-loss", "1,000 tunnels, local address gone for 1 s: s until whole; slowest status, s", measureAddressLoss})
}

func measureAddressLoss(t lab.T, binary string) string {
	s := scale{tunnels: 1000}
	n, a, _ := s.start(t, binary)
	s.launch(t, a)
	flows := lab.StartFlows(a, n.B, n.B.Inner6, lab.FlowOptions{Interval: 10 * time.Millisecond})
	flows.WaitWhole(lab.Patience)

	n.A.LoseAddress(time.Second)

	back := time.Now()
	slowest := time.Duration(0)
	for time.Since(back) < 3*time.Second {
		asked := time.Now()
		a.Status()
		slowest = max(slowest, time.Since(asked))
	}
	return threeDigits(max(flows.WaitWhole(time.Minute).Sub(back), 0).Seconds()) + "; " + threeDigits(slowest.Seconds())
}
