package tunnel

import (
	"errors"
	"net/netip"
	"time"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/udpport"
)

// receive moves a batch from a socket to the devices.
func (w *worker) receive(p *port, socket *udpport.Socket, hasReports bool) {
	now, peers := time.Now(), p.peers.Load()
	if hasReports {
		reports := w.receiver.Reports(socket)
		for i := range reports {
			p.receiveReport(now, &reports[i])
		}
	}
	w.format = peers.format
	datagrams := w.receiver.Receive(socket)
	var from *path
	for i := range datagrams {
		d := &datagrams[i]
		// Any source port will do (RFC 8926 §3.3).
		if source := d.Source.Addr(); from == nil || from.remote.Addr() != source {
			from = peers.paths[netip.AddrPortFrom(source, p.local.Port())]
		}
		if from == nil {
			p.drops[dropUnknownPeer].Add(1)
			p.warnStranger(now, peers, d.Source.Addr(), d.Payload)
			continue
		}
		w.admit(now, from, d)
	}
	w.writer.Flush()
}

// admit checks a datagram from a peer, and hands it to its tunnel or to the path.
func (w *worker) admit(now time.Time, p *path, d *udpport.Datagram) {
	s := p.setup.Load()
	h, inner, err := s.format.Parse(d.Payload)
	c := s.circuitFor(h.VNI)
	switch {
	case errors.Is(err, encap.ErrOtherEncap):
		c.drop(dropWrongEncap)
		p.warnWrongEncap(now, s)
	case errors.Is(err, encap.ErrUnknownOption):
		c.drop(dropUnknownOption)
	case err != nil:
		c.dropDamaged(dropMalformed, d.Zero)
	case h.Control:
		p.receiveControl(now, s, h, d)
	case h.HasCRC && !integrity.Valid(h.CRC, d.Payload[:encap.BaseLen], inner):
		c.dropDamaged(dropCRCMismatch, d.Zero)
	case c.vni != h.VNI:
		c.drop(dropUnknownVNI)
		p.warnUnknownVNI(now, h.VNI)
	case h.HasTag != (s.keys != nil) || h.HasTag && h.Tag != c.receiveTags[0] && h.Tag != c.receiveTags[1]:
		c.drop(dropAuthFailed)
		p.warnAuthFailed(now, s)
	default:
		w.deliver(now, c, &h, inner, d)
	}
}

// deliver checks an admitted packet's contents, and queues it for the device.
func (w *worker) deliver(now time.Time, c *circuit, h *encap.Header, inner []byte, d *udpport.Datagram) {
	p, lane := c.path, &c.lanes[w.lane]
	layout := packet.Parse(inner, c.tap)
	isIP := h.Protocol == encap.ProtoIPv4 || h.Protocol == encap.ProtoIPv6
	unprotected := layout.Version == 0 && d.Zero && !h.HasCRC
	if h.HasCRC && d.Zero {
		p.crcs[w.lane].intact.Add(1)
	}
	switch {
	case c.tap && isIP || !c.tap && h.Protocol == encap.ProtoEthernet:
		c.drop(dropWrongMode)
		c.warnWrongMode(now)
		return
	case h.Protocol != c.protocol(layout) || layout.Version == 0 && layout.Network == 0:
		c.dropDamaged(dropMalformed, d.Zero)
		return
	case unprotected && p.kind == peerCooperates:
		c.dropDamaged(dropCRCMissing, true)
		return
	case !layout.MergeECN(inner, d.TrafficClass):
		c.drop(dropECN)
		return
	}
	if p.kind != peerCooperates {
		if layout.Version != 0 {
			p.notePeerSends(d.Zero)
		}
		if c == c.setup.probed && p.takeEcho(c.setup, inner) {
			return
		}
	}
	// This comes after takeEcho, or a flood would take the path down.
	if rate := c.setup.checksummedLimit; !d.Zero && rate.PerSecond > 0 && !p.checksummedBucket.Allow(now, rate) {
		c.drop(dropRateLimited)
		return
	}
	if unprotected {
		lane.unprotected.Add(1)
	}
	origin := device.Origin{Segment: d.InnerSegment}
	if d.Zero && !h.HasCRC {
		origin.Unchecked = &p.habit
	}
	segments := w.writer.Add(c.device, inner, layout, origin)
	lane.rxPackets.Add(uint64(segments))
	lane.rxBytes.Add(uint64(len(inner)))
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
