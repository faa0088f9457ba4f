package main

import (
	"errors"
	"slices"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

var xdpRows = func() (rows []row) {
	for _, checksum := range []string{lab.Zero, lab.Calculated} {
		tc, plain := subject{datapath: kernel, checksum: checksum}, subject{datapath: vxlan, checksum: checksum}
		early, copying := tc, plain
		early.xdp, copying.xdp = true, true
		name := "xdp-" + checksum
		if rows = append(rows, row{name, tc, plain}, row{name, early, plain}); checksum == lab.Zero {
			rows = append(rows, row{name, early, copying})
		}
		rows = append(rows, row{name, early, tc})
	}
	return rows
}()

// measureXDP has its own links, and enough rounds to tell apart rates that are close.
func (o options) measureXDP() error {
	if len(o.xdpRows) == 0 {
		return nil
	}
	o.rows, o.links, o.rounds = o.xdpRows, []lab.LinkKind{lab.Wire, lab.SummedWire}, max(o.rounds, o.xdpRounds)
	o.metrics = slices.DeleteFunc(slices.Clone(metrics), func(m metric) bool { return m.column != oneStream })
	results, err := o.measureRows()
	return errors.Join(err, o.publish("xdp", o.speedTable(results)))
}

// awaitXDP sends bulk TCP until the receiver has attached its program, and returns a check that this takes the data.
func awaitXDP(t lab.T, a, b *lab.Daemon) (verify func()) {
	stream := lab.StartStream(a, b, b.Inner6, 0)
	b.WaitFor(lab.Patience, "XDP", func(s tunnel.TunnelStatus) bool { return s.Counters.XDPRxPackets > 0 })
	must(t, "send TCP", stream.Stop())
	start := b.Tunnel().Counters
	return func() {
		now := b.Tunnel().Counters
		if all := now.RxPackets - start.RxPackets; now.XDPRxPackets-start.XDPRxPackets < all*99/100 {
			t.Fatalf("XDP took too few of %d packets: %+v", all, now)
		}
	}
}
