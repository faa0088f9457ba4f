package tunnel

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/encap"
)

// This file names the ways in which two ends disagree, and what to do about each.

func (p *path) warnUnknownVNI(now time.Time, vni uint32) {
	if p.warnings.due(now, dropUnknownVNI) {
		p.warnings.raise(now, dropUnknownVNI, fmt.Sprintf(
			"The peer sends VNI %d, which no tunnel to it has. Set the same vni at both ends.", vni))
	}
}

func (c *circuit) warnPeerLacksVNI(now time.Time) {
	if c.warnings.due(now, dropUnknownVNI) {
		c.warnings.raise(now, dropUnknownVNI, fmt.Sprintf(
			"The peer has no tunnel to us with VNI %d, and drops all that this one sends.", c.vni))
	}
}

func (c *circuit) warnWrongMode(now time.Time) {
	if !c.warnings.due(now, dropWrongMode) {
		return
	}
	theirs, ours := "Ethernet frames", ModeTUN
	if c.tap {
		theirs, ours = "IP packets", ModeTAP
	}
	c.warnings.raise(now, dropWrongMode, fmt.Sprintf(
		"The peer carries %s on VNI %d, but here mode = %q. Set the same mode at both ends.", theirs, c.vni, ours))
}

func (p *path) warnWrongEncap(now time.Time, s *pathSetup) {
	if !p.warnings.due(now, dropWrongEncap) {
		return
	}
	theirs, ours := "VXLAN", EncapGeneve
	if s.format == encap.VXLAN {
		theirs, ours = "Geneve", EncapVXLAN
	}
	p.warnings.raise(now, dropWrongEncap, fmt.Sprintf(
		"The peer sends %s, but here encap = %q. Set the same encap at both ends.", theirs, ours))
}

func (p *path) warnUnexpectedControl(now time.Time) {
	if p.warnings.due(now, dropUnexpectedControl) {
		p.warnings.raise(now, dropUnexpectedControl,
			`The peer sends udptund's keepalives, but here peer = "standard". Set the same peer at both ends.`)
	}
}

func (p *path) warnAuthFailed(now time.Time, s *pathSetup) {
	if !p.warnings.due(now, dropAuthFailed) {
		return
	}
	detail := "Packets from the peer's address fail the key check. Either the two ends' key_file differ, or they are forged."
	if s.keys == nil {
		detail = "The peer uses a key, but here key_file is not set. Give both ends the same key."
	}
	p.warnings.raise(now, dropAuthFailed, detail)
}

func (p *path) warnZeroRefused(now time.Time, certain bool) {
	evidence := "The peer sends zero checksums, and they are discarded"
	if !certain {
		evidence = "This host discards UDP datagrams for their checksum; the peer may be sending zero"
	}
	p.warnings.raise(now, dropZeroRefused, fmt.Sprintf(
		"%s. Add port %d to receive_ports under [zero_checksum], or have the peer calculate checksums.",
		evidence, p.remote.Port()))
}

const loopDetail = "The route to the peer leads into the tunnel itself, so its packets are dropped. " +
	"Set fwmark and add a routing rule for it, or add a host route to the peer."

func (t *tunnelTotals) warnLoop(now time.Time) {
	if t.warnings.due(now, dropLoop) {
		t.warnings.raise(now, dropLoop, loopDetail)
	}
}

// warnStranger speaks only of a datagram that would have been admitted from the right address.
func (p *port) warnStranger(now time.Time, peers *peerTable, source netip.Addr, payload []byte) {
	h, _, err := peers.format.Parse(payload)
	if err != nil || !peers.vnis[h.VNI] || !p.warnings.due(now, dropUnknownPeer) {
		return
	}
	p.strangersVNI.Store(h.VNI)
	p.warnings.raise(now, dropUnknownPeer, fmt.Sprintf(
		"Packets for VNI %d come from %s, which is no tunnel's remote. If that is the peer, "+
			"correct remote here, or set local there.", h.VNI, source))
}
