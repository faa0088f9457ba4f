package e2e

import (
	"testing"

	"github.com/udptund/udptund/tunnel"
)

func TestZeroOnAnEnabledPortIsNeverLogged(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		a, b := net.StartZeroPair(on(datapath))
		b.WaitDatapath(datapath)
		capture := net.Router.Capture()
		before := b.Output()

		net.RequireTransfer(a, b)

		if len(capture.Packets().From(a).Data().Zero()) == 0 {
			t.Fatal("no data had a zero checksum")
		}
		if after := b.Output(); after != before {
			t.Errorf("b logged: %s", after[len(before):])
		}
	})
}
