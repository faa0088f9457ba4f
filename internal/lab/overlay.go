package lab

import (
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/tunnel"
)

const (
	// OverlayName is that of the default overlay.
	OverlayName = "fabric"
	// VXLANPort is the default overlay's port.
	VXLANPort = 4789
	// OverlayPeers holds the underlay addresses of all ends.
	OverlayPeers = "2001:db8::/32"
)

// Overlay has the daemon run no tunnel, and look after the devices of ConnectVXLAN.
func Overlay() Option {
	return func(c *Config) {
		c.Tunnels = nil
		c.Overlays = []Table{{"name": OverlayName, "port": VXLANPort, "peers": []string{OverlayPeers}}}
	}
}

// SetOverlay gives a key a value in every overlay. A nil value removes the key.
func SetOverlay(key string, value any) Option {
	return func(c *Config) {
		for _, overlay := range c.Overlays {
			overlay.set(key, value)
		}
	}
}

// StartOverlayPair is ConnectVXLAN with a daemon at each end. It returns once each has tested its way to the other.
func (n *Network) StartOverlayPair(checksum string, options ...Option) (a, b *Daemon) {
	n.t.Helper()
	n.ConnectVXLAN(checksum)
	a = n.Start(n.A, Overlay(), Options(options...))
	b = n.Start(n.B, Overlay(), Options(options...))
	a.WaitReachable(b.Inner6)
	a.WaitPeerTested(b.Addr)
	b.WaitPeerTested(a.Addr)
	return a, b
}

// Overlay returns the status of the first overlay.
func (d *Daemon) Overlay() tunnel.OverlayStatus {
	d.t.Helper()
	overlays := d.Status().Overlays
	if len(overlays) == 0 {
		d.t.Fatalf("%s: the status has no overlay", d.Name)
	}
	return overlays[0]
}

// Peer returns the status of one peer of the first overlay, which is empty if that has no such peer.
func (d *Daemon) Peer(remote netip.Addr) tunnel.OverlayPeerStatus {
	d.t.Helper()
	peers := d.Overlay().Peers
	if i := slices.IndexFunc(peers, func(p tunnel.OverlayPeerStatus) bool { return p.Remote == remote.String() }); i >= 0 {
		return peers[i]
	}
	return tunnel.OverlayPeerStatus{}
}

// WaitPeer waits until the status of a peer meets a condition, and returns how long that took.
func (d *Daemon) WaitPeer(remote netip.Addr, limit time.Duration, what string, met func(tunnel.OverlayPeerStatus) bool) time.Duration {
	d.t.Helper()
	began := time.Now()
	var last tunnel.OverlayPeerStatus
	poll(limit, func() bool {
		last = d.Peer(remote)
		return met(last)
	})
	if !met(last) {
		d.t.Fatalf("%s: waited %v for %s; the peer %s is %+v", d.Name, limit, what, remote, last)
	}
	return time.Since(began)
}

// WaitPeerTested waits until a peer answers, and it is decided which checksums it is sent.
func (d *Daemon) WaitPeerTested(remote netip.Addr) {
	d.t.Helper()
	d.WaitPeer(remote, Patience, "a tested peer", func(p tunnel.OverlayPeerStatus) bool {
		return p.State == "up" && p.Peer == tunnel.PeerUdptund && p.Reason != "validating"
	})
}
