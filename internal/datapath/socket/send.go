package socket

import (
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// A batch is short, so that one busy device does not starve the worker's others.
const (
	batchReads = 64
	batchBytes = 144 << 10
)

// tooBigRate bounds one tunnel's ICMP errors (RFC 4443 §2.4).
var tooBigRate = limit.Rate{PerSecond: 100, Burst: 50}

// batch counts what is queued, so that the shared counters are written once.
type batch struct{ packets, bytes, fragmented, withCRC int }

// send moves a batch from a device queue to the peer. It reports whether the device still exists.
func (w *worker) send(t *Tunnel, dev *device.Device, queue int) (exists bool) {
	b := t.sender.Load().binding.Load()
	var queued batch
	var err error
	for reads := 0; reads < batchReads && queued.bytes < batchBytes; reads++ {
		var p *device.Packet
		p, err = w.reader.Read(dev, queue)
		if errors.Is(err, device.ErrMalformed) {
			t.Drops.Count(drop.Malformed)
			continue
		}
		if err != nil {
			break
		}
		if b == nil {
			t.Drops[drop.PathDown].Add(uint64(p.Segments))
		} else if cause, ok := w.encapsulate(b, p, &queued); !ok {
			t.Drops[cause].Add(uint64(p.Segments))
		}
	}
	if queued.packets > 0 {
		w.flush(b, queued)
	}
	return !errors.Is(err, device.ErrGone)
}

// encapsulate queues a packet's segments, or says why they are dropped.
func (w *worker) encapsulate(b *binding, p *device.Packet, queued *batch) (cause drop.Cause, ok bool) {
	layout := p.Layout
	flow := layout.Flow(p.Data)
	switch {
	case b.Looping, flow.IsUDP(b.Local, netip.AddrPortFrom(b.Remote, b.RemotePort), layout.Fragment):
		b.tunnel.Warnings.Loop(time.Now())
		return drop.Loop, false
	case !b.Up:
		return drop.PathDown, false
	case layout.Version == 0 && !b.TAP:
		return drop.Malformed, false
	}

	// Whatever has no checksum of its own gets our CRC, or else the UDP checksum.
	notIP := layout.Version == 0
	h := encap.Header{
		VNI: b.VNI, Protocol: encap.Protocol(b.TAP, layout.EtherType), HasTag: b.Keyed, Tag: b.SendTag,
		HasCRC: b.CRCAll || notIP && !b.Standard,
	}
	header := b.Format.Append(w.header[:0], h)
	entropy := b.Entropy(w.hashKey, flow, layout.Label(p.Data))
	from := b.sources[flowlabel.PortIndex(entropy, len(b.sources))]
	to := udpport.Destination{
		Addr: b.Remote, Scope: uint32(b.Scope), Port: b.RemotePort, Label: entropy & packet.LabelMask, Mark: b.Mark,
		TrafficClass: b.QoS.Class(layout.TrafficClass(p.Data)), Zero: b.SendZero && (!notIP || h.HasCRC),
		Unsegmented: b.Unsegmented || b.path.gso.suspended.Load(),
	}

	if encap.OuterLen+len(header)+p.Largest > b.PathMTU {
		// A packet that only its VLAN tags push over keeps to the MTU that we would ask for.
		size := p.Largest - layout.Network
		mtu := b.PathMTU - encap.Overhead(b.TAP, b.Keyed, b.CRCAll || b.TAP && !b.Standard)
		if size > mtu && layout.MaySendTooBig(p.Data, size) {
			w.sendTooBig(b, p, mtu)
			return drop.TooBig, false
		}
		to.Fragment = true
		to.Zero = false
		queued.fragmented += p.Segments
	}
	for i := range p.Segments {
		headers, payload := p.Segment(i)
		if h.HasCRC {
			encap.SetCRC(header, integrity.Sum(header[:encap.BaseLen], headers, payload))
		}
		w.sender.Add(from, &to, header, headers, payload)
	}
	queued.packets += p.Segments
	queued.bytes += p.Bytes()
	if h.HasCRC && to.Zero {
		queued.withCRC += p.Segments
	}
	return 0, true
}

// sendTooBig tells the sender of an oversized packet what fits.
func (w *worker) sendTooBig(b *binding, p *device.Packet, mtu int) {
	if !b.tunnel.tooBig.Allow(time.Now(), tooBigRate) {
		return
	}
	if reply := p.Layout.AppendTooBig(w.icmpError[:0], p.Data, mtu); len(reply) > 0 {
		w.writer.Add(b.device, reply, packet.Parse(reply, b.TAP), device.Origin{})
		w.writer.Flush()
	}
}

func (w *worker) flush(b *binding, sent batch) {
	t := b.tunnel
	result := w.sender.Flush()
	if result.OffloadErr != nil && b.path.gso.suspend(gsoRetry) {
		w.log.Warn("UDP segmentation offload failed; it is off toward this peer, and will be tried again",
			"remote", netip.AddrPortFrom(b.Remote, b.RemotePort).String(), "cause", result.OffloadErr)
	}
	if result.Failed > 0 {
		t.noteSendFailure(result.Failed, result.Err)
		sent.bytes -= sent.bytes / sent.packets * result.Failed
		sent.packets -= result.Failed
		sent.withCRC = max(sent.withCRC-result.Failed, 0)
	}
	counts := &t.counts[w.queue]
	counts.txPackets.Add(uint64(sent.packets))
	counts.txBytes.Add(uint64(sent.bytes))
	if sent.fragmented > 0 {
		counts.fragmented.Add(uint64(sent.fragmented))
	}
	if sent.withCRC > 0 {
		b.path.crcs[w.queue].sent.Add(uint64(sent.withCRC))
	}
}

func (t *Tunnel) noteSendFailure(packets int, cause error) {
	t.Drops[drop.SendFailed].Add(uint64(packets))
	if !errors.Is(t.SendError(), cause) {
		t.sendError.Store(new(cause))
	}
	// A full queue is how a slow link or a shaper pushes back, and nothing to mend.
	if !errors.Is(cause, unix.EAGAIN) && !errors.Is(cause, unix.ENOBUFS) {
		t.Warnings.SendFailed(time.Now(), cause)
	}
}
