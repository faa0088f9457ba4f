package socket

import (
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

// receive moves a batch from a socket to the devices.
func (w *worker) receive(p *Port, socket *udpport.Socket, hasErrors bool) {
	x := demux{port: p, table: p.Table(), now: time.Now()}
	if hasErrors {
		icmp := w.receiver.ICMPErrors(socket)
		for i := range icmp {
			if path := x.table.Destinations[icmp[i].Destination]; path != nil {
				path.Control.ReceiveICMP(x.now, p.number, &icmp[i])
			} else {
				p.StrayICMP.Add(1)
			}
		}
	}
	w.format = x.table.Format
	datagrams := w.receiver.Receive(socket)
	for i := range datagrams {
		d := &datagrams[i]
		if b, inner := x.admit(d); b != nil {
			w.deliver(x.now, b, &x.header, inner, d)
		}
	}
	w.writer.Flush()
}

// deliver checks an admitted packet's contents, and queues it for the device.
func (w *worker) deliver(now time.Time, b *binding, h *encap.Header, inner []byte, d *udpport.Datagram) {
	p := b.path
	t := b.tunnel
	layout := packet.Parse(inner, b.TAP)
	isIP := h.Protocol == encap.ProtoIPv4 || h.Protocol == encap.ProtoIPv6
	unprotected := layout.Version == 0 && d.Zero && !h.HasCRC
	if h.HasCRC && d.Zero {
		p.crcs[w.queue].intact.Add(1)
	}
	switch {
	case b.TAP && isIP || !b.TAP && h.Protocol == encap.ProtoEthernet:
		t.Drops.Count(drop.WrongMode)
		t.Warnings.WrongMode(now, b.VNI, b.TAP)
	case h.Protocol != encap.Protocol(b.TAP, layout.EtherType) || layout.Version == 0 && layout.Network == 0:
		p.dropDamaged(t, drop.Malformed, d.Zero)
	case unprotected && !b.Standard:
		p.dropDamaged(t, drop.CRCMissing, true)
	case !layout.MergeECN(inner, d.TrafficClass):
		t.Drops.Count(drop.ECN)
	case b.Standard && p.Control.ReceiveInner(now, b.VNI, inner, layout.Version != 0, d.Zero):
	// The limit spares answers to keepalives, or a flood would take the path down.
	case !d.Zero && b.ChecksummedLimit.PerSecond > 0 && !p.checksummed.Allow(now, b.ChecksummedLimit):
		t.Drops.Count(drop.RateLimited)
	default:
		counts := &t.counts[w.queue]
		origin := device.Origin{Segment: d.InnerSegment}
		if unprotected {
			counts.unprotected.Add(1)
		}
		if d.Zero && !h.HasCRC {
			origin.Unchecked = &p.partialChecksums
		}
		segments := w.writer.Add(b.device, inner, layout, origin)
		bytes := len(inner)
		if segments > 1 {
			bytes += (segments - 1) * headersLen(inner, layout)
			if layout.Protocol == packet.TCP {
				counts.unsplit.Add(1)
			}
		}
		counts.rxPackets.Add(uint64(segments))
		counts.rxBytes.Add(uint64(bytes))
	}
}

// headersLen is the size of the headers that each segment of a train of TCP or UDP repeats.
func headersLen(train []byte, l packet.Layout) int {
	const udpLen = 8
	const tcpDataOffset = 12
	if l.Protocol == packet.UDP {
		return l.Transport + udpLen
	}
	return l.Transport + 4*int(train[l.Transport+tcpDataOffset]>>4)
}

// holdsOnePacket tells a datagram around one unsplit inner packet from datagrams that GRO has joined.
func (w *worker) holdsOnePacket(payload []byte) bool {
	h, inner, err := w.format.Parse(payload)
	if err != nil || h.Control {
		return false
	}
	layout := packet.Parse(inner, h.Protocol == encap.ProtoEthernet)
	return layout.Version != 0 && layout.End(inner) == len(inner)
}
