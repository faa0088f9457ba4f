package socket

import (
	"errors"
	"net/netip"
	"time"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

// receive moves a batch from a socket to the devices.
func (w *worker) receive(p *Port, socket *udpport.Socket, hasErrors bool) {
	now, table, number := time.Now(), p.Peers(), p.Sockets.Local().Port()
	if hasErrors {
		icmp := w.receiver.ICMPErrors(socket)
		for i := range icmp {
			if peer := table.Peers[icmp[i].Destination]; peer != nil {
				peer.Control.ReceiveICMP(now, number, &icmp[i])
			} else {
				p.StrayICMP.Add(1)
			}
		}
	}
	w.format = table.Format
	datagrams := w.receiver.Receive(socket)
	var peer *Peer
	var source netip.Addr
	for i := range datagrams {
		d := &datagrams[i]
		if len(table.Roaming) > 0 && w.admitRoaming(now, table, d) {
			continue
		}
		// Any source port will do (RFC 8926 §3.3).
		if d.Source.Addr() != source {
			source = d.Source.Addr()
			peer = table.Peers[netip.AddrPortFrom(source, number)]
		}
		if peer == nil {
			p.dropUnknownPeer(now, table, d)
		} else {
			w.admit(now, peer, d)
		}
	}
	w.writer.Flush()
}

// admitRoaming reports whether a datagram is for a tunnel whose peer may move, and has then dealt with it.
func (w *worker) admitRoaming(now time.Time, table *PeerTable, d *udpport.Datagram) bool {
	h, _, err := table.Format.Parse(d.Payload)
	t := table.Roaming[h.VNI]
	if err != nil || t == nil {
		return false
	}
	switch peer := t.Peers[d.Source.Addr()]; {
	case h.Control && h.Protocol == encap.ProtoControl && t.Screen(now, d, peer != nil):
	case peer == nil:
		t.Drops.Count(drop.UnknownPeer)
	default:
		w.admit(now, peer, d)
	}
	return true
}

// dropUnknownPeer warns only of a datagram that would have been admitted from the right address.
func (p *Port) dropUnknownPeer(now time.Time, table *PeerTable, d *udpport.Datagram) {
	p.Drops.Count(drop.UnknownPeer)
	h, _, err := table.Format.Parse(d.Payload)
	if err == nil && table.VNIs[h.VNI] && p.Warnings.UnknownPeer(now, h.VNI, d.Source.Addr()) {
		p.UnknownPeerVNI.Store(h.VNI)
	}
}

// admit checks a datagram from a peer, and hands it to its tunnel or to the control plane.
func (w *worker) admit(now time.Time, p *Peer, d *udpport.Datagram) {
	h, inner, err := w.format.Parse(d.Payload)
	tunnels := p.tunnels.Load()
	t := tunnels.byVNI[h.VNI]
	if t == nil {
		t = tunnels.first
	}
	switch b := t.binding.Load(); {
	case errors.Is(err, encap.ErrOtherEncap):
		t.Drops.Count(drop.WrongEncap)
		p.Warnings.WrongEncap(now, w.format)
	case errors.Is(err, encap.ErrUnknownOption):
		t.Drops.Count(drop.UnknownOption)
	case err != nil:
		p.dropDamaged(t, drop.Malformed, d.Zero)
	case h.Control:
		p.Control.ReceiveControl(now, h, d)
	case h.HasCRC && !integrity.Valid(h.CRC, d.Payload[:encap.BaseLen], inner):
		p.dropDamaged(t, drop.CRCMismatch, d.Zero)
	case b == nil || b.peer != p: // The tunnel is leaving this peer, or has lost its device.
		t.Drops.Count(drop.DeviceWrite)
	case b.VNI != h.VNI:
		t.Drops.Count(drop.UnknownVNI)
		p.Warnings.UnknownVNI(now, h.VNI)
	case h.HasTag != b.Keyed || h.HasTag && h.Tag != b.ReceiveTags[0] && h.Tag != b.ReceiveTags[1]:
		t.Drops.Count(drop.AuthFailed)
		p.Warnings.AuthFailed(now, b.Keyed)
	default:
		w.deliver(now, b, &h, inner, d)
	}
}

// deliver checks an admitted packet's contents, and queues it for the device.
func (w *worker) deliver(now time.Time, b *binding, h *encap.Header, inner []byte, d *udpport.Datagram) {
	p, t := b.peer, b.tunnel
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
		counts, origin := &t.counts[w.queue], device.Origin{Segment: d.InnerSegment}
		if unprotected {
			counts.unprotected.Add(1)
		}
		if d.Zero && !h.HasCRC {
			origin.Unchecked = &p.partialChecksums
		}
		segments, bytes := w.writer.Add(b.device, inner, layout, origin), len(inner)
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
	const udpLen, tcpDataOffset = 8, 12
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
