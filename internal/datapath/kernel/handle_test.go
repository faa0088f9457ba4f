package kernel

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/wire/packet"
)

func TestFallbackDoesNotWaitForSlowWork(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	r.mu.Lock() // as a review does
	defer r.mu.Unlock()
	tunnel.egress.mu.Lock() // as an attachment does
	defer tunnel.egress.mu.Unlock()

	fallen := *tunnel.entries[0]
	fallen.SendZero = false
	done := make(chan datapath.Counters, 1)
	go func() {
		tunnel.Set(&fallen)
		done <- tunnel.Counters()
	}()
	select {
	case <-done:
	case <-time.After(patience):
		t.Fatal("the fallback waited")
	}
	if frame := tunnel.send(r.wire, udpPacket(1)); frame != nil && be.Uint16(frame[60:]) == 0 {
		t.Error("a zero checksum left after the fallback")
	}
}

func TestObstacleNamesWhatTheEntryForbids(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	for words, change := range map[string]func(*datapath.Entry){
		"set to use":  func(e *datapath.Entry) { e.Kernel = false },
		"socket path": func(e *datapath.Entry) { e.SendBySocket = true },
		"down":        func(e *datapath.Entry) { e.Up = false },
		"leads back":  func(e *datapath.Entry) { e.Looping = true },
		`crc = "all"`: func(e *datapath.Entry) { e.CRCAll = true },
	} {
		e := everything
		change(&e)
		tunnel.set(e)
		if tunnel.Sending() || !strings.Contains(tunnel.Obstacle().Error(), words) {
			t.Errorf("the obstacle is %v, want %q", tunnel.Obstacle(), words)
		}
		tunnel.require(r.wire, false, e.Kernel && e.Up)
	}
}

func TestReplacingEntropiesLosesNoPacket(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	tables := [][]uint32{{1, 2, 3}, slices.Repeat([]uint32{4}, 256)}
	entries := []datapath.Entry{*tunnel.entries[0], *tunnel.entries[0]}
	entries[0].Entropies, entries[1].Entropies = tables[0], tables[1]
	tunnel.Set(&entries[0])

	var replacing sync.WaitGroup
	replacing.Go(func() {
		for i := range 2000 {
			tunnel.Set(&entries[i%2])
		}
	})
	for flow := range uint16(2000) {
		// send fails if a packet vanishes.
		if frame := tunnel.send(r.wire, udpPacket(flow)); frame != nil {
			if label := be.Uint32(frame[14:]) & packet.LabelMask; label < 1 || label > 4 {
				t.Errorf("label %#x is in neither table", label)
			}
		}
	}
	replacing.Wait()

	tunnel.set(everything)
	if key, err := r.objects.EntropyTables.NextKeyBytes(nil); key != nil || err != nil {
		t.Errorf("an unused table remains: %x, %v", key, err)
	}
}

func TestEachHandleCountsFromZeroAndKeepsItsCounts(t *testing.T) {
	r := newRig(t)
	tunnel := r.addTunnel("tun", datapath.Identity{}, everything)
	size := uint64(len(udpPacket(1)))
	want := datapath.Counters{TxPackets: 1, TxBytes: size, RxPackets: 1, RxZero: 1, RxBytes: size}
	for range 2 {
		tunnel.require(r.wire, true, true)
		if allocations := testing.AllocsPerRun(1000, func() { tunnel.Counters() }); allocations != 0 {
			t.Errorf("reading the counters allocates %v times", allocations)
		}
		tunnel.Close()
		if got := tunnel.Counters(); got != want {
			t.Errorf("counted %+v, want %+v", got, want)
		}

		r.traffic.Keep(tunnel.slot - 1) // so that the slot is reused
		var err error
		tunnel.Handle, err = r.Add(func() {}, &datapath.Entry{Identity: tunnel.id})
		r.must(err)
		tunnel.set(everything)
	}
}
