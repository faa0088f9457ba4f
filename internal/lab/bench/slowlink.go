package main

import (
	"fmt"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// slowLink is a link's rate in kbit/s.
type slowLink int

var slowLinks = []slowLink{128, 256, 512, 1000, 2000}

func slowLinkCosts() (all []cost) {
	for _, link := range slowLinks {
		all = append(all, cost{
			name: fmt.Sprintf("link-%d-tcp", link), title: fmt.Sprintf("TCP on %d kbit/s, ratio to VXLAN", link),
			stage: slowLinkStage, measure: link.measureTCP,
			limit:    func(outcome) string { return "≥ 0.90" },
			describe: func(got, overVXLAN outcome) string { return threeDigits(got.goodput / overVXLAN.goodput) },
		})
	}
	for _, link := range slowLinks {
		all = append(all, cost{
			name: fmt.Sprintf("link-%d-half", link), title: fmt.Sprintf("%d kbit/s half full: loss, delay beyond VXLAN's", link),
			stage: slowLinkStage, measure: link.measureHalfFull,
			limit:    func(outcome) string { return "0%, < 30 ms" },
			describe: describeHalfFull,
		})
	}
	return all
}

func describeHalfFull(got, overVXLAN outcome) string {
	loss := "0"
	if got.delivery.Lost > 0 {
		loss = threeDigits(max(100*got.delivery.Loss(), 0.01)) // One lost packet must not be rounded to none.
	}
	return fmt.Sprintf("%s%%, %d ms", loss, (got.delivery.MedianDelay - overVXLAN.delivery.MedianDelay).Round(time.Millisecond).Milliseconds())
}

// connect returns as soon as the tunnel is up, so that traffic meets the probing of its start.
func (link slowLink) connect(t lab.T, binary string, s subject) *lab.Network {
	n := lab.New(t, binary, lab.Topology{Links: lab.NoOffloads})
	n.Shape(int(link), lab.SlowLinkQueue)
	switch s.datapath {
	case vxlan:
		n.ConnectVXLAN(s.checksum)
	case overlay:
		n.ConnectVXLAN(s.checksum)
		n.Start(n.A, lab.Overlay())
		n.Start(n.B, lab.Overlay())
	default:
		n.StartPair(s.options(t))
	}
	return n
}

func (link slowLink) measureTCP(t lab.T, binary string, s subject, window time.Duration) outcome {
	n := link.connect(t, binary, s)
	stream := lab.StartStream(n.A, n.B, n.B.Inner6, 0)
	time.Sleep(lab.StartUp)
	return outcome{goodput: stream.Measure(window)}
}

func (link slowLink) measureHalfFull(t lab.T, binary string, s subject, window time.Duration) outcome {
	flows := link.connect(t, binary, s).StartBothWays(lab.CallFilling(int(link) / 2))
	time.Sleep(lab.StartUp)
	return outcome{delivery: flows.Measure(window)}
}
