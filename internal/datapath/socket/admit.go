package socket

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/integrity"
	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/message"
)

// Admit does for one datagram what a worker does before it looks inside, for a caller that has no sockets.
// It returns the entry under which data is admitted, and nil for what it has dropped or passed to the control plane.
func (p *Port) Admit(now time.Time, d *udpport.Datagram) *datapath.Entry {
	x := demux{port: p, table: p.Table(), now: now}
	if b, _ := x.admit(d); b != nil {
		return &b.Entry
	}
	return nil
}

// demux sorts one batch of a port's datagrams by path and tunnel, and checks their headers.
type demux struct {
	port  *Port
	table *Table
	now   time.Time
	// header is that of the latest datagram.
	header encap.Header
	// paths are those of source, which is kept because a batch mostly has only one.
	source netip.Addr
	paths  []*Path
}

// admit returns the binding and the inner packet of data that may be delivered. It has dealt with anything else.
func (x *demux) admit(d *udpport.Datagram) (*binding, []byte) {
	var inner []byte
	var err error
	x.header, inner, err = x.table.Format.Parse(d.Payload)
	path := x.pathOf(d, err == nil)
	if path == nil {
		return nil, nil
	}
	return x.check(path, d, inner, err), inner
}

// pathOf returns the path that a datagram came by, or nil if there is no more to do with it.
func (x *demux) pathOf(d *udpport.Datagram, parsed bool) *Path {
	if len(x.table.Roaming) > 0 && parsed {
		if t := x.table.Roaming[x.header.VNI]; t != nil {
			return x.roamingPath(t, d)
		}
	}
	// Any source port will do (RFC 8926 §3.3).
	if d.Source.Addr() != x.source {
		x.source = d.Source.Addr()
		x.paths = x.table.Paths[x.source]
	}
	if len(x.paths) == 0 {
		x.dropUnknownPeer(d, parsed)
		return nil
	}
	for _, path := range x.paths[1:] {
		if path.tunnels.Load().byVNI[x.header.VNI] != nil {
			return path
		}
	}
	return x.paths[0]
}

func (x *demux) isMessage() bool { return x.header.Control && x.header.Protocol == encap.ProtoControl }

func (x *demux) roamingPath(t *Roaming, d *udpport.Datagram) *Path {
	var path *Path
	for _, candidate := range t.Paths[d.Source.Addr()] {
		if x.fitsKeys(&candidate, d) {
			path = candidate.Path
			break
		}
	}
	if x.isMessage() && t.Screen(x.now, d, path != nil) {
		return nil
	}
	if path == nil {
		t.Drops.Count(drop.UnknownPeer)
	}
	return path
}

// fitsKeys also passes what is damaged, or bears no key at all, for the path to count.
func (x *demux) fitsKeys(path *KeyedPath, d *udpport.Datagram) bool {
	if x.isMessage() {
		_, err := message.Parse(d.Payload, path.Keys)
		return !errors.Is(err, message.ErrAuth)
	}
	return !x.header.HasTag || slices.Contains(path.Tags[:], x.header.Tag)
}

// dropUnknownPeer warns only of a datagram that would have been admitted from the right address, and that its sender expects to be.
func (x *demux) dropUnknownPeer(d *udpport.Datagram, parsed bool) {
	x.port.Drops.Count(drop.UnknownPeer)
	vni := x.header.VNI
	if !parsed || !x.table.VNIs[vni] || x.isTrial(d) {
		return
	}
	if raised := x.port.Warnings.UnknownPeer(x.now, vni, x.source); raised {
		x.port.UnknownPeerVNI.Store(vni)
	}
}

func (x *demux) isTrial(d *udpport.Datagram) bool {
	if !x.isMessage() {
		return false
	}
	m, _, _ := message.Peek(d.Payload)
	return m.Flags.Has(message.Trial)
}

// check takes a datagram from a peer, with what parsing it gave. It returns the binding of data that passes.
func (x *demux) check(p *Path, d *udpport.Datagram, inner []byte, parseErr error) *binding {
	h := &x.header
	// An overlay asks each standard peer now and then whether it has become one too, which is no fault.
	if (h.Control || parseErr != nil) && message.IsOverlays(d.Payload) {
		p.tunnels.Load().first.Drops.Count(drop.UnexpectedControl)
		return nil
	}
	if h.Control && parseErr == nil {
		p.Control.ReceiveControl(x.now, *h, d)
		return nil
	}
	tunnels := p.tunnels.Load()
	t := tunnels.byVNI[h.VNI]
	if t == nil {
		t = tunnels.first
	}
	switch b := t.binding.Load(); {
	case errors.Is(parseErr, encap.ErrOtherEncap):
		t.Drops.Count(drop.WrongEncap)
		p.Warnings.WrongEncap(x.now, x.table.Format)
	case errors.Is(parseErr, encap.ErrUnknownOption):
		t.Drops.Count(drop.UnknownOption)
	case parseErr != nil:
		p.dropDamaged(t, drop.Malformed, d.Zero)
	case h.HasCRC && !integrity.Valid(h.CRC, d.Payload[:encap.BaseLen], inner):
		p.dropDamaged(t, drop.CRCMismatch, d.Zero)
	case b == nil || b.path != p: // The tunnel is leaving this path, or has lost its device.
		t.Drops.Count(drop.DeviceWrite)
	case b.VNI != h.VNI:
		t.Drops.Count(drop.UnknownVNI)
		p.Warnings.UnknownVNI(x.now, h.VNI)
	case !b.acceptsTag(h):
		t.Drops.Count(drop.AuthFailed)
		p.Warnings.AuthFailed(x.now, b.Keyed)
	default:
		return b
	}
	return nil
}

func (b *binding) acceptsTag(h *encap.Header) bool {
	if !h.HasTag {
		return !b.Keyed
	}
	return b.Keyed && (h.Tag == b.ReceiveTags[0] || h.Tag == b.ReceiveTags[1])
}
