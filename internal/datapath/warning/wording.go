package warning

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/wire/encap"
)

// Each method here raises one warning, and may be called for every packet that shows the fault.

// UnknownVNI says that the peer sends a VNI that we lack.
func (w *Set) UnknownVNI(now time.Time, vni uint32) {
	if w.due(now, drop.UnknownVNI) {
		w.raise(now, drop.UnknownVNI, fmt.Sprintf(
			"The peer sends VNI %d, which no tunnel to it has. Set the same vni at both ends.", vni))
	}
}

// PeerLacksVNI says that the peer lacks a VNI that we send.
func (w *Set) PeerLacksVNI(now time.Time, vni uint32) {
	if w.due(now, drop.UnknownVNI) {
		w.raise(now, drop.UnknownVNI, fmt.Sprintf(
			"The peer has no tunnel to us with VNI %d, and drops all that this one sends.", vni))
	}
}

// PeerDeviceDown says that the peer's device for a VNI that we send is down.
func (w *Set) PeerDeviceDown(now time.Time, vni uint32) {
	if w.due(now, PeerDeviceDown) {
		w.raise(now, PeerDeviceDown, fmt.Sprintf(
			"The peer's device for VNI %d has been set down, so it drops all that this tunnel sends. Set it up there.", vni))
	}
}

// DeviceQueueFull says that a share of the data is dropped before the daemon can read it.
func (w *Set) DeviceQueueFull(now time.Time, share float64) {
	w.raise(now, drop.DeviceQueueFull, fmt.Sprintf(
		"%.0f%% of the data is dropped before it is sent, because this host does not keep up. Give the daemon more CPU time, or send less.", 100*share))
}

// WrongMode says that the peer's tunnel is not of our mode, which is TAP if tap is set.
func (w *Set) WrongMode(now time.Time, vni uint32, tap bool) {
	if !w.due(now, drop.WrongMode) {
		return
	}
	theirs, ours := "Ethernet frames", "tun"
	if tap {
		theirs, ours = "IP packets", "tap"
	}
	w.raise(now, drop.WrongMode, fmt.Sprintf(
		"The peer carries %s on VNI %d, but here mode = %q. Set the same mode at both ends.", theirs, vni, ours))
}

// WrongEncap says that the peer does not send our format.
func (w *Set) WrongEncap(now time.Time, format encap.Format) {
	if !w.due(now, drop.WrongEncap) {
		return
	}
	theirs, ours := "VXLAN", "geneve"
	if format == encap.VXLAN {
		theirs, ours = "Geneve", "vxlan"
	}
	w.raise(now, drop.WrongEncap, fmt.Sprintf(
		"The peer sends %s, but here encap = %q. Set the same encap at both ends.", theirs, ours))
}

// UnexpectedControl says that a standard peer sends control messages.
func (w *Set) UnexpectedControl(now time.Time) {
	if w.due(now, drop.UnexpectedControl) {
		w.raise(now, drop.UnexpectedControl,
			`The peer sends udptund's keepalives, but here peer = "standard". Set the same peer at both ends.`)
	}
}

// AuthFailed says that the two ends' keys differ. keyed is whether this end has one.
func (w *Set) AuthFailed(now time.Time, keyed bool) {
	if !w.due(now, drop.AuthFailed) {
		return
	}
	detail := "The peer uses a key, but here key_file is not set. Give both ends the same key."
	if keyed {
		detail = "Packets from the peer's address fail the key check. Either the two ends' key_file differ, or they are forged."
	}
	w.raise(now, drop.AuthFailed, detail)
}

// ZeroRefused says that the peer sends, or may be sending, zero checksums to a port that refuses them.
func (w *Set) ZeroRefused(now time.Time, port uint16, certain bool) {
	evidence := "The peer sends zero checksums, and they are discarded"
	if !certain {
		evidence = "This host discards UDP datagrams for their checksum; the peer may be sending zero"
	}
	w.raise(now, drop.ZeroRefused, fmt.Sprintf(
		"%s. Add port %d to receive_ports under [zero_checksum], or have the peer calculate checksums.", evidence, port))
}

// LoopDetail explains a routing loop.
const LoopDetail = "The route to the peer leads into the tunnel itself, so its packets are dropped. " +
	"Set fwmark and add a routing rule for it, or add a host route to the peer."

// Loop says that the tunnel's outer packets come back into it.
func (w *Set) Loop(now time.Time) {
	if w.due(now, drop.Loop) {
		w.raise(now, drop.Loop, LoopDetail)
	}
}

// UnknownPeer says that packets for one of our VNIs come from an address that is not configured.
func (w *Set) UnknownPeer(now time.Time, vni uint32, source netip.Addr) (raised bool) {
	if raised = w.due(now, drop.UnknownPeer); raised {
		w.raise(now, drop.UnknownPeer, fmt.Sprintf(
			"Packets for VNI %d come from %s, which is no tunnel's remote. If that is the peer, "+
				"correct remote here, or set local there.", vni, source))
	}
	return raised
}

// SendFailed says that this host refuses to send data.
func (w *Set) SendFailed(now time.Time, cause error) {
	if w.due(now, drop.SendFailed) {
		w.raise(now, drop.SendFailed, fmt.Sprintf(
			"Data cannot leave this host: %v. Check its firewall, routes and IPsec policy.", cause))
	}
}
