package socket_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
)

// kinds are the kinds of tunnel, each with packets that it carries.
var kinds = map[string]struct {
	options []option
	packets [][]byte
}{
	"Geneve TUN":              {nil, [][]byte{packet4, packet6}},
	"Geneve TUN, zero":        {[]option{sendZero}, [][]byte{packet4, packet6}},
	"Geneve TUN, key and CRC": {[]option{sendZero, keyed, crcAll}, [][]byte{packet4, packet6}},
	"Geneve TAP":              {[]option{tap}, [][]byte{frame4, frame6, arp}},
	"Geneve TAP, zero":        {[]option{tap, sendZero}, [][]byte{frame4, frame6, arp}},
	"VXLAN":                   {[]option{vxlan}, [][]byte{frame4, frame6, arp}},
	"VXLAN, zero":             {[]option{vxlan, sendZero}, [][]byte{frame4, frame6, arp}},
}

func TestRoundTripOnEveryQueue(t *testing.T) {
	for name, c := range kinds {
		t.Run(name, func(t *testing.T) {
			a, b := newPair(t, c.options...)
			var packets, bytes uint64
			for queue := range a.workers.Queues() {
				for _, p := range c.packets {
					a.device.sendRaw(queue, withVirtio(virtio{}, p))
					b.device.requireDelivered(p)
					b.device.sendRaw(queue, withVirtio(virtio{}, p))
					a.device.requireDelivered(p)
					packets, bytes = packets+1, bytes+uint64(len(p))
				}
			}
			for _, e := range []*end{a, b} {
				e.requireCounters(datapath.Counters{TxPackets: packets, TxBytes: bytes, RxPackets: packets, RxBytes: bytes})
				e.requireDrops(nil)
			}
		})
	}
}

func TestBacklogOfSeveralBatchesStaysInOrder(t *testing.T) {
	const packets = 150
	a, b := newPair(t, sendZero)
	a.whilePaused(func() {
		for i := range packets {
			a.device.send(inner{payload: be16(i)}.bytes())
		}
	})
	for i := range packets {
		b.device.requireDelivered(inner{payload: be16(i)}.bytes())
	}
}

func TestEntryCanBeReplacedUnderTraffic(t *testing.T) {
	a, b := newPair(t)
	for i := range 200 {
		a.device.send(packet6)
		entry := a.entry
		entry.SendZero, entry.CRCAll = i%2 == 0, i%3 == 0
		a.tunnel.Set(&entry, a.attachment())
		b.tunnel.Set(new(b.entry), b.attachment())
		b.device.requireDelivered(packet6)
	}
}

func TestDeletedDeviceIsReportedOnce(t *testing.T) {
	e := newEnd(t)
	e.whilePaused(e.device.markGone)
	e.device.send(packet6)
	waitFor(t, "reports", func() int { return len(e.gone) }, 1)

	// The queue is still readable, so a worker that had kept it would report again before it got to these.
	e.remote.send(calculated, slices.Repeat([][]byte{nil}, 10)...)
	e.requireDrops(drops{drop.Malformed: 10})
	if len(e.gone) != 1 {
		t.Errorf("the device was reported gone %d times", len(e.gone))
	}
}

// A second reader of one descriptor is refused, which is an easy way to make the start of reading fail.
func TestNothingIsReadAfterAFailedStart(t *testing.T) {
	e := newEnd(t)
	if e.workers.ReadPort(e.port) == nil || e.workers.ReadDevice(e.tunnel, e.device.Device, nil) == nil {
		t.Fatal("descriptors were accepted twice")
	}
	// These would be refused too if any descriptor were still being read.
	must(t, e.workers.ReadPort(e.port))
	must(t, e.workers.ReadDevice(e.tunnel, e.device.Device, nil))
}

// mangle cuts a packet short, or damages its headers, or both.
func mangle(random *rand.Rand, b []byte) []byte {
	for range random.IntN(4) {
		b = flip(b, random.IntN(min(len(b), 64)), byte(random.Uint32()))
	}
	if random.IntN(3) == 0 {
		b = b[:random.IntN(len(b))]
	}
	return b
}

// handled counts the packets whose fate is known.
func (e *end) handled() uint64 {
	c := e.tunnel.Counters()
	total := c.TxPackets + c.RxPackets + uint64(e.control.messageCount())
	for cause := range drop.Causes {
		total += e.tunnel.Drops[cause].Load()
	}
	return total
}

func TestEveryMangledPacketIsPassedOrCounted(t *testing.T) {
	for name, c := range kinds {
		t.Run(name, func(t *testing.T) {
			e, random := newEnd(t, append(c.options, func(e *datapath.Entry) { e.ReceiveTags[0] = e.SendTag })...), rand.New(rand.NewPCG(1, 2))
			var sound [][]byte
			for _, p := range c.packets {
				e.device.send(p)
				sound = append(sound, e.remote.receive().Payload)
			}
			sent := uint64(len(sound))
			for range 20 {
				for range 25 {
					i := random.IntN(len(sound))
					e.device.send(mangle(random, c.packets[i]))
					e.remote.send(outer{zero: random.IntN(2) == 0, class: uint8(random.Uint32())}, mangle(random, sound[i]))
					sent += 2
				}
				waitFor(t, "packets accounted for", e.handled, sent)
				e.device.takeDelivered()
			}
			if e.tunnel.Counters().RxPackets == 0 || e.tunnel.Drops[drop.Malformed].Load() == 0 {
				t.Errorf("the packets were not a mix of good and bad: %+v, %v", e.tunnel.Counters(), e.tunnel.Drops.Named(nil))
			}
		})
	}
}

// requireNoAllocations counts those of all goroutines, and so the workers' too.
func requireNoAllocations(t *testing.T, step func()) {
	t.Helper()
	if n := testing.AllocsPerRun(50, step); n != 0 {
		t.Errorf("%v allocations for each step, want none", n)
	}
}

func TestForwardingAllocatesNothing(t *testing.T) {
	for name, c := range kinds {
		t.Run(name, func(t *testing.T) {
			a, b := newPair(t, c.options...)
			train := tcpTrain
			train.framed = a.entry.TAP
			inputs := [][]byte{withVirtio(train.train(segmentSize))}
			for _, p := range c.packets {
				inputs = append(inputs, withVirtio(virtio{}, p))
			}
			var arrived uint64
			requireNoAllocations(t, func() {
				for _, input := range inputs {
					a.device.sendRaw(0, input)
				}
				arrived += uint64(5 + len(c.packets))
				waitFor(t, "packets received", func() uint64 { return b.tunnel.Counters().RxPackets }, arrived)
				b.device.takeDelivered()
			})
		})
	}
}

func TestDroppingAllocatesNothing(t *testing.T) {
	e := newEnd(t, tap, keyed)
	tag := tagOption(theirTag)
	fromPeer := [][]byte{
		nil, inVXLAN(frame6), geneve(typeEthernet, frame6), otherVNI(geneve(typeEthernet, frame6, tag)),
		geneve(typeIPv6, packet6, tag), geneve(typeEthernet, arp, tag), otherVNI(geneveWithCRC(typeEthernet, arp, tag)),
	}
	tooBig, sent := withVirtio(virtio{}, inner{framed: true}.sized(1500).bytes()), uint64(0)
	requireNoAllocations(t, func() {
		e.remote.send(zero, fromPeer...)
		e.device.sendRaw(0, tooBig)
		sent += uint64(len(fromPeer) + 1)
		waitFor(t, "packets dropped", e.handled, sent)
	})
}
