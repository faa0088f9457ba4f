package tunnel

import (
	"errors"
	"time"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/packet"
)

// A turn is short, so that one busy device does not starve the worker's others.
const (
	readsPerTurn = 64
	bytesPerTurn = 144 << 10
)

// tooBigRate bounds one tunnel's ICMP errors (RFC 4443 §2.4).
var tooBigRate = limit.Rate{PerSecond: 100, Burst: 50}

// sent tallies a batch, so that the shared counters are written once.
type sent struct{ packets, bytes, fragmented, withCRC int }

// send moves a batch from a device queue to the peer. It reports whether the device still exists.
func (w *worker) send(t *tunnel, dev *device.Device, queue int) (exists bool) {
	c := t.circuit.Load()
	var state *pathState
	if c != nil {
		state = c.path.state.Load()
	}
	var tally sent
	var err error
	for reads := 0; reads < readsPerTurn && tally.bytes < bytesPerTurn; reads++ {
		var p *device.Packet
		if p, err = w.reader.Read(dev, queue); errors.Is(err, device.ErrMalformed) {
			t.drops[dropMalformed].Add(1)
			continue
		} else if err != nil {
			break
		}
		if c == nil {
			t.drops[dropPathDown].Add(uint64(p.Segments))
		} else if cause, ok := w.encapsulate(c, state, p, &tally); !ok {
			t.drops[cause].Add(uint64(p.Segments))
		}
	}
	if tally.packets > 0 {
		w.flush(c, tally)
	}
	return !errors.Is(err, device.ErrGone)
}

// encapsulate queues a packet's segments, or says why they are dropped.
func (w *worker) encapsulate(c *circuit, state *pathState, p *device.Packet, tally *sent) (cause dropCause, ok bool) {
	s, layout := c.setup, p.Layout
	flow := layout.Flow(p.Data)
	switch {
	case c.looping.Load(), flow.IsUDP(c.path.local.Addr(), c.path.remote, layout.Fragment):
		c.warnLoop(time.Now())
		return dropLoop, false
	case !state.up:
		return dropPathDown, false
	case layout.Version == 0 && !c.tap:
		return dropMalformed, false
	}

	// Whatever has no checksum of its own gets our CRC, or else the UDP checksum.
	bare := layout.Version == 0
	h := encap.Header{
		VNI: c.vni, Protocol: c.protocol(layout), HasTag: s.keys != nil, Tag: c.sendTag,
		HasCRC: c.crcAll || bare && c.path.kind == peerCooperates,
	}
	header := s.format.Append(w.header[:0], h)
	from, to := c.path.toward(s, s.label.Entropy(w.hashKey, flow, layout.Label(p.Data)))
	to.TrafficClass, to.Zero = layout.TrafficClass(p.Data), state.zero && (!bare || h.HasCRC)

	if encap.OuterLen+len(header)+p.Largest > state.mtu {
		// A packet that only its VLAN tags push over keeps to the MTU that we would ask for.
		size, mtu := p.Largest-layout.Network, state.mtu-c.overhead
		if size > mtu && layout.Refusable(p.Data, size) && !layout.Multicast(p.Data) {
			w.refuse(c, p, mtu)
			return dropTooBig, false
		}
		to.Fragment, to.Zero = true, false
		tally.fragmented += p.Segments
	}
	for i := range p.Segments {
		headers, payload := p.Segment(i)
		if h.HasCRC {
			encap.SetCRC(header, integrity.Sum(header[:encap.BaseLen], headers, payload))
		}
		w.sender.Add(from, &to, header, headers, payload)
	}
	tally.packets += p.Segments
	tally.bytes += p.Bytes()
	if h.HasCRC && to.Zero {
		tally.withCRC += p.Segments
	}
	return 0, true
}

// refuse tells the sender of an oversized packet what fits.
func (w *worker) refuse(c *circuit, p *device.Packet, mtu int) {
	if !c.tooBigBucket.Allow(time.Now(), tooBigRate) {
		return
	}
	if reply := p.Layout.AppendTooBig(w.icmpError[:0], p.Data, mtu); len(reply) > 0 {
		w.writer.Add(c.device, reply, packet.Parse(reply, c.tap), device.Origin{})
		w.writer.Flush()
	}
}

func (w *worker) flush(c *circuit, tally sent) {
	result := w.sender.Flush()
	if result.OffloadErr != nil {
		w.log.Warn("UDP segmentation offload failed, and is now off", "local", c.path.local.String(), "cause", result.OffloadErr)
	}
	if result.Failed > 0 {
		c.drops[dropSendFailed].Add(uint64(result.Failed))
		tally.bytes -= tally.bytes / tally.packets * result.Failed
		tally.packets -= result.Failed
		tally.withCRC = max(tally.withCRC-result.Failed, 0)
	}
	lane := &c.lanes[w.lane]
	lane.txPackets.Add(uint64(tally.packets))
	lane.txBytes.Add(uint64(tally.bytes))
	if tally.fragmented > 0 {
		lane.fragmented.Add(uint64(tally.fragmented))
	}
	if tally.withCRC > 0 {
		c.path.crcs[w.lane].sent.Add(uint64(tally.withCRC))
	}
}
