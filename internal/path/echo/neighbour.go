package echo

import (
	"bytes"
	"net/netip"
	"time"
)

const (
	// A target that answers is left alone; one that is silent may have a new MAC address.
	solicitWhenSilent = 250 * time.Millisecond
	silenceAfter      = time.Second

	arpLen     = 28
	arpRequest = 1
	arpReply   = 2

	// Neighbour discovery, RFC 4861 §4.3, §4.4 and §4.6.1.
	icmp6Solicitation  = 135
	icmp6Advertisement = 136
	discoveryLen       = 24
	discoveryHopLimit  = 255
	optionSourceMAC    = 1
	optionTargetMAC    = 2
	macOptionLen       = 8
	solicitedOverride  = 0x60
)

// arpPrefix begins every ARP packet about IPv4 on Ethernet, up to the operation's low byte.
var arpPrefix = []byte{0, 1, 8, 0, 6, 4, 0}

// Solicit appends an ARP request or a neighbour solicitation if one is due, and otherwise
// returns nil. Call it before each request. One is due, at a bounded rate, while the
// target is silent.
func (p *Prober) Solicit(b []byte, now time.Time) []byte {
	if !p.cfg.TAP || !p.solicitationDue(now) {
		return nil
	}
	if p.cfg.Target.Is4() {
		return p.appendARP(b, arpRequest, p.groupMAC(), [6]byte{})
	}
	group := [16]byte{0: 0xFF, 1: 2, 11: 1, 12: 0xFF}
	target := p.cfg.Target.As16()
	copy(group[13:], target[13:])
	b = appendEthernet(b, p.groupMAC(), p.cfg.MAC, etherTypeIPv6)
	return p.appendDiscovery(b, netip.AddrFrom16(group), icmp6Solicitation, 0, p.cfg.Target, optionSourceMAC)
}

func (p *Prober) solicitationDue(now time.Time) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if now.Before(p.nextSolicit) {
		return false
	}
	if p.heard.Swap(false) && p.targetMAC.Load() != nil {
		p.nextSolicit = now.Add(silenceAfter)
		return false
	}
	p.nextSolicit = now.Add(solicitWhenSilent)
	return true
}

// answerSolicitation returns nil unless inner is a frame that asks for our MAC address.
func (p *Prober) answerSolicitation(b, inner []byte) []byte {
	if etherType(inner) == etherTypeARP {
		a, ok := parseARP(inner[ethernetLen:])
		targetAsksForUs := a.sender == p.cfg.Target && a.target == p.cfg.Source
		if !ok || a.operation != arpRequest || !targetAsksForUs {
			return nil
		}
		return p.appendARP(b, arpReply, a.senderMAC, a.senderMAC)
	}
	// A host may solicit from any of its addresses, but one that has none is testing for duplicates.
	m, ok := parseICMP(p.network(inner))
	if !ok || !m.discovers(icmp6Solicitation, p.cfg.Source) || m.source.IsUnspecified() {
		return nil
	}
	b = appendEthernet(b, [6]byte(inner[6:]), p.cfg.MAC, etherTypeIPv6)
	return p.appendDiscovery(b, m.source, icmp6Advertisement, solicitedOverride, p.cfg.Source, optionTargetMAC)
}

// destination is the target's MAC address or, until that is known, a group that it
// listens to. Most hosts answer an echo sent that way, which saves a round trip.
func (p *Prober) destination() [6]byte {
	if mac := p.targetMAC.Load(); mac != nil {
		return *mac
	}
	return p.groupMAC()
}

func (p *Prober) groupMAC() [6]byte {
	if p.cfg.Target.Is4() {
		return [6]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}
	}
	target := p.cfg.Target.As16()
	return [6]byte{0x33, 0x33, 0xFF, target[13], target[14], target[15]}
}

func (p *Prober) learnFromARP(b []byte) {
	if a, ok := parseARP(b); ok && a.sender == p.cfg.Target {
		p.learn(a.senderMAC)
	}
}

func (p *Prober) learnFromAdvertisement(m icmpMessage) {
	if !m.discovers(icmp6Advertisement, p.cfg.Target) {
		return
	}
	for options := m.body[discoveryLen:]; len(options) >= macOptionLen; {
		size := int(options[1]) * 8
		if size == 0 || size > len(options) {
			return
		}
		if options[0] == optionTargetMAC {
			p.learn([6]byte(options[2:]))
			return
		}
		options = options[size:]
	}
}

func (p *Prober) learn(mac [6]byte) {
	if known := p.targetMAC.Load(); mac[0]&1 == 0 && (known == nil || *known != mac) {
		learnt := mac // Escapes only here, so an unchanged address costs no allocation.
		p.targetMAC.Store(&learnt)
	}
}

// discovers reports whether m is a valid neighbour discovery message of that kind about subject.
func (m icmpMessage) discovers(kind byte, subject netip.Addr) bool {
	if !m.whole || !m.source.Is6() || len(m.body) < discoveryLen {
		return false
	}
	if m.body[0] != kind || m.hopLimit != discoveryHopLimit {
		return false
	}
	return netip.AddrFrom16([16]byte(m.body[8:])) == subject && m.intact()
}

func (p *Prober) appendDiscovery(b []byte, to netip.Addr, kind, flags byte, subject netip.Addr, option byte) []byte {
	b = appendICMPHeader(b, p.cfg.Source, to, discoveryLen+macOptionLen, discoveryHopLimit)
	start := len(b)
	b = append(b, kind, 0, 0, 0, flags, 0, 0, 0)
	b = appendAddr(b, subject)
	b = append(b, option, macOptionLen/8)
	b = append(b, p.cfg.MAC[:]...)
	seal(b[start:], p.cfg.Source, to)
	return b
}

type arpPacket struct {
	operation      byte
	senderMAC      [6]byte
	sender, target netip.Addr
}

func parseARP(b []byte) (arpPacket, bool) {
	if len(b) < arpLen || !bytes.HasPrefix(b, arpPrefix) {
		return arpPacket{}, false
	}
	return arpPacket{
		operation: b[7], senderMAC: [6]byte(b[8:]),
		sender: netip.AddrFrom4([4]byte(b[14:])), target: netip.AddrFrom4([4]byte(b[24:])),
	}, true
}

func (p *Prober) appendARP(b []byte, operation byte, to, targetMAC [6]byte) []byte {
	b = appendEthernet(b, to, p.cfg.MAC, etherTypeARP)
	b = append(b, arpPrefix...)
	b = append(b, operation)
	b = append(b, p.cfg.MAC[:]...)
	b = appendAddr(b, p.cfg.Source)
	b = append(b, targetMAC[:]...)
	return appendAddr(b, p.cfg.Target)
}
