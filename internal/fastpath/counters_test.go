package fastpath

import (
	"fmt"
	"slices"
	"testing"
)

func TestEachHandleCountsFromZeroWhateverItsDeviceIndex(t *testing.T) {
	r := newRig(t)
	inner := slices.Concat(ethernet, udpPacket(1))
	firstHigh := int(r.objects.LowTraffic.MaxEntries())
	for _, index := range []int{firstHigh - 1, firstHigh} {
		name := fmt.Sprint("index", index)
		r.run(fmt.Sprintf("ip link add %s index %d type bridge", name, index))
		t.Cleanup(func() { r.run("ip link delete " + name) })
		tunnel := Tunnel{Device: index, TAP: true, Local: local, Remote: remote, Port: 6081, VNI: 1}
		for range 2 {
			h, err := r.Add(tunnel)
			r.must(err)
			r.must(h.Set(Settings{Receive: true}))

			_, err = r.wire.queue.Write(model{Tunnel: tunnel}.arriving(inner, 0, 0))
			r.must(err)

			r.wait("the packet to be counted", func() bool { return h.Counters().RxPackets > 0 })
			if got, want := h.Counters(), (Counters{RxPackets: 1, RxBytes: uint64(len(inner))}); got != want {
				t.Errorf("device %d counted %+v, want %+v", index, got, want)
			}
			h.Close()
		}
	}
}
