package health

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/wire/encap"
)

// Each method here raises one fault, and may be called for every packet that shows the fault.

// UnknownVNI says that the peer sends a VNI that we lack.
func (s *Set) UnknownVNI(now time.Time, vni uint32) {
	if s.due(now, UnknownVNI) {
		s.observe(now, UnknownVNI, fmt.Sprintf(
			"The peer sends VNI %d, which no tunnel to it has. Set the same vni at both ends.", vni))
	}
}

// PeerLacksVNI says that the peer lacks a VNI that we send.
func (s *Set) PeerLacksVNI(now time.Time, vni uint32) {
	if s.due(now, UnknownVNI) {
		s.observe(now, UnknownVNI, fmt.Sprintf(
			"The peer has no tunnel to us with VNI %d, and drops all that this one sends.", vni))
	}
}

// PeerDeviceDown says that the peer's device for a VNI that we send is down.
func (s *Set) PeerDeviceDown(now time.Time, vni uint32) {
	if s.due(now, PeerDeviceDown) {
		s.observe(now, PeerDeviceDown, fmt.Sprintf(
			"The peer's device for VNI %d has been set down, so it drops all that this tunnel sends. Set it up there.", vni))
	}
}

// PeerHasNoDevice says that a remote end of an overlay has no device up on its port.
func (s *Set) PeerHasNoDevice(now time.Time, port uint16) {
	if s.due(now, PeerDeviceDown) {
		s.observe(now, PeerDeviceDown, fmt.Sprintf(
			"The peer has no device up on port %d, so it drops all that it is sent. Make one there, or set it up.", port))
	}
}

// OutsidePeers says that an overlay's port gets packets from an address that is not among its peers.
func (s *Set) OutsidePeers(now time.Time, source netip.Addr) {
	if s.due(now, UnknownPeer) {
		s.observe(now, UnknownPeer, fmt.Sprintf(
			"Packets from %s are dropped, because it is outside peers. If it belongs to the overlay, add it there.", source))
	}
}

// DeviceRefusesZero says that a remote end of an overlay sends zero checksums, which this host's devices refuse.
func (s *Set) DeviceRefusesZero(now time.Time) {
	s.observe(now, ZeroRefused, "The peer sends zero checksums, and this host's devices discard them. "+
		"Make them with udp6zerocsumrx, or run udptund at the peer, which then adds checksums.")
}

// ChecksumsNotAdded says that packets of an overlay which need a checksum leave without one.
func (s *Set) ChecksumsNotAdded(now time.Time, cause error) {
	s.observe(now, ChecksumsNotAdded, fmt.Sprintf(
		"Large packets leave without the checksums that they need, because nothing can cut them into segments: %v.", cause))
}

// DeviceQueueFull says that a share of the data is dropped before the daemon can read it.
func (s *Set) DeviceQueueFull(now time.Time, share float64) {
	s.observe(now, DeviceQueueFull, fmt.Sprintf(
		"%.0f%% of the data is dropped before it is sent, because this host does not keep up. Give the daemon more CPU time, or send less.", 100*share))
}

// WrongMode says that the peer's tunnel is not of our mode, which is TAP if tap is set.
func (s *Set) WrongMode(now time.Time, vni uint32, tap bool) {
	if !s.due(now, WrongMode) {
		return
	}
	theirs := "Ethernet frames"
	ours := "tun"
	if tap {
		theirs = "IP packets"
		ours = "tap"
	}
	s.observe(now, WrongMode, fmt.Sprintf(
		"The peer carries %s on VNI %d, but here mode = %q. Set the same mode at both ends.", theirs, vni, ours))
}

// WrongEncap says that the peer does not send our format.
func (s *Set) WrongEncap(now time.Time, format encap.Format) {
	if !s.due(now, WrongEncap) {
		return
	}
	theirs := "VXLAN"
	ours := "geneve"
	if format == encap.VXLAN {
		theirs = "Geneve"
		ours = "vxlan"
	}
	s.observe(now, WrongEncap, fmt.Sprintf(
		"The peer sends %s, but here encap = %q. Set the same encap at both ends.", theirs, ours))
}

// UnexpectedControl says that a standard peer sends control messages.
func (s *Set) UnexpectedControl(now time.Time) {
	if s.due(now, UnexpectedControl) {
		s.observe(now, UnexpectedControl,
			`The peer sends udptund's keepalives, but here peer = "standard". Set the same peer at both ends.`)
	}
}

// AuthFailed says that the two ends' keys differ. keyed is whether this end has one.
func (s *Set) AuthFailed(now time.Time, keyed bool) {
	if !s.due(now, AuthFailed) {
		return
	}
	detail := "The peer uses a key, but here key_file is not set. Give both ends the same key."
	if keyed {
		detail = "Packets from the peer's address fail the key check. Either the two ends' key_file differ, or they are forged."
	}
	s.observe(now, AuthFailed, detail)
}

// ZeroRefused says that the peer sends, or may be sending, zero checksums to a port that refuses them.
func (s *Set) ZeroRefused(now time.Time, port uint16, certain bool) {
	evidence := "The peer sends zero checksums, and they are discarded"
	if !certain {
		evidence = "This host discards UDP datagrams for their checksum; the peer may be sending zero"
	}
	s.observe(now, ZeroRefused, fmt.Sprintf(
		"%s. Add port %d to receive_ports under [zero_checksum], or have the peer calculate checksums.", evidence, port))
}

// LoopDetail explains a routing loop.
const LoopDetail = "The route to the peer leads into the tunnel itself, so its packets are dropped. " +
	"Set fwmark and add a routing rule for it, or add a host route to the peer."

// Loop says that the tunnel's outer packets come back into it.
func (s *Set) Loop(now time.Time) {
	if s.due(now, Loop) {
		s.observe(now, Loop, LoopDetail)
	}
}

// UnknownPeer says that packets for one of our VNIs come from an address that is not configured.
func (s *Set) UnknownPeer(now time.Time, vni uint32, source netip.Addr) (raised bool) {
	raised = s.due(now, UnknownPeer)
	if raised {
		s.observe(now, UnknownPeer, fmt.Sprintf(
			"Packets for VNI %d come from %s, which is no tunnel's remote. If that is the peer, "+
				"correct remote here, or set local there.", vni, source))
	}
	return raised
}

// SendFailed says that this host refuses to send data.
func (s *Set) SendFailed(now time.Time, cause error) {
	if s.due(now, SendFailed) {
		s.observe(now, SendFailed, fmt.Sprintf(
			"Data cannot leave this host: %v. Check its firewall, routes and IPsec policy.", cause))
	}
}
