package echo

import (
	"encoding/binary"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	icmp4EchoReply   = 0
	icmp4EchoRequest = 8
	icmp6EchoRequest = 128
	icmp6EchoReply   = 129

	// An echo message is type, code, checksum, identifier and sequence, then the nonce.
	identifierOffset = 4
	nonceOffset      = 8
	echoLen          = nonceOffset + 8

	// maxCovered is the largest echo that every tunnel device can send back in one piece.
	maxCovered = 1280
	hopLimit   = 64
)

// Config describes the two ends of the echoes. Source and Target are of one family.
type Config struct {
	// TAP wraps packets in Ethernet frames from MAC.
	TAP bool
	MAC [6]byte
	// Source is our inner address, and Target the one behind the peer.
	// For TAP, they share a link.
	Source, Target netip.Addr
	// Identifier tells our echoes from those of a ping on this host.
	Identifier uint16
}

// Prober builds requests to one target and recognises its replies.
// It is safe for concurrent use.
type Prober struct {
	cfg Config

	// targetMAC is nil until it is learnt.
	targetMAC atomic.Pointer[[6]byte]
	// heard is whether the target has answered since Solicit last looked.
	heard atomic.Bool

	mu          sync.Mutex
	nextSolicit time.Time
}

// New returns a Prober that has yet to learn the target's MAC address.
func New(cfg Config) *Prober {
	cfg.Source = cfg.Source.WithZone("")
	cfg.Target = cfg.Target.WithZone("")
	return &Prober{cfg: cfg}
}

// Request appends an echo request, padded to size bytes if it is shorter. The padding
// follows the IP packet and the target discards it, so the reply stays small whatever
// the peer's MTU and the return path are. This is the form for probing the path MTU.
func (p *Prober) Request(b []byte, nonce uint64, size int) []byte {
	return p.request(b, nonce, size, 0)
}

// CoveredRequest is Request with padding inside the echo, up to an IP packet of 1280
// bytes. The target's checksum then covers that much, so a request that is damaged
// there gets no reply. The reply is as large as the echo.
func (p *Prober) CoveredRequest(b []byte, nonce uint64, size int) []byte {
	return p.request(b, nonce, size, min(size-p.linkLen(), maxCovered))
}

func (p *Prober) request(b []byte, nonce uint64, size, ipLen int) []byte {
	end := len(b) + size
	kind := byte(icmp6EchoRequest)
	headerLen := ipv6Len
	if p.cfg.Target.Is4() {
		kind = icmp4EchoRequest
		headerLen = ipv4Len
	}
	if p.cfg.TAP {
		b = appendEthernet(b, p.destination(), p.cfg.MAC, etherTypeOf(p.cfg.Target))
	}
	messageLen := max(echoLen, ipLen-headerLen)
	b = appendICMPHeader(b, p.cfg.Source, p.cfg.Target, messageLen, hopLimit)
	start := len(b)
	b = append(b, kind, 0, 0, 0)
	b = binary.BigEndian.AppendUint16(b, p.cfg.Identifier)
	b = binary.BigEndian.AppendUint16(b, uint16(nonce))
	b = binary.BigEndian.AppendUint64(b, nonce)
	// Bytes that vary show a fault that sets or clears bits, which zeros might hide.
	for i := echoLen; i < messageLen; i++ {
		b = append(b, byte(nonce)+byte(i))
	}
	seal(b[start:], p.cfg.Source, p.cfg.Target)
	return padTo(b, end)
}

// Reply returns the nonce if inner is an intact reply to one of our requests, which the
// caller then keeps from the host. It also learns the target's MAC address from ARP and
// neighbour advertisements, for which it returns false. It is cheap enough for every packet.
func (p *Prober) Reply(inner []byte) (nonce uint64, ok bool) {
	if p.cfg.TAP && etherType(inner) == etherTypeARP {
		p.learnFromARP(inner[ethernetLen:])
		return 0, false
	}
	m, ok := parseICMP(p.network(inner))
	if !ok || !m.whole {
		return 0, false
	}
	if p.cfg.TAP && m.body[0] == icmp6Advertisement {
		p.learnFromAdvertisement(m)
		return 0, false
	}
	if m.source != p.cfg.Target || m.destination != p.cfg.Source {
		return 0, false
	}
	nonce, ok = p.echoNonce(m, icmp4EchoReply, icmp6EchoReply)
	if !ok || !m.intact() {
		return 0, false
	}
	p.heard.Store(true)
	return nonce, true
}

// Quoted returns the nonce if inner, which may be cut short, begins one of our requests.
// It is for the inner packet in the quote of an ICMPv6 report.
func (p *Prober) Quoted(inner []byte) (nonce uint64, ok bool) {
	m, ok := parseICMP(p.network(inner))
	if !ok || m.source != p.cfg.Source || m.destination != p.cfg.Target {
		return 0, false
	}
	return p.echoNonce(m, icmp4EchoRequest, icmp6EchoRequest)
}

// Answer stands in for the host, which can send nothing while the device has no carrier.
// The device gets none until the target replies, and first the target may need our MAC
// address or, if it is udptund too, a reply to its own echo. Answer appends what the host
// would say to those, and returns nil for anything else.
func (p *Prober) Answer(b, inner []byte) []byte {
	m, ok := parseICMP(p.network(inner))
	isRequest := ok && m.whole && m.body[0] == m.kind(icmp4EchoRequest, icmp6EchoRequest)
	isForUs := m.destination == p.cfg.Source && !m.source.IsMulticast()
	switch {
	case isRequest && isForUs && m.intact():
		if p.cfg.TAP {
			b = appendEthernet(b, [6]byte(inner[6:]), p.cfg.MAC, etherType(inner))
		}
		b = appendICMPHeader(b, m.destination, m.source, len(m.body), hopLimit)
		start := len(b)
		b = append(b, m.kind(icmp4EchoReply, icmp6EchoReply), 0, 0, 0)
		b = append(b, m.body[identifierOffset:]...)
		seal(b[start:], m.destination, m.source)
		return b
	case p.cfg.TAP:
		return p.answerSolicitation(b, inner)
	}
	return nil
}

func (p *Prober) echoNonce(m icmpMessage, kind4, kind6 byte) (uint64, bool) {
	if len(m.body) < echoLen || m.body[0] != m.kind(kind4, kind6) ||
		binary.BigEndian.Uint16(m.body[identifierOffset:]) != p.cfg.Identifier {
		return 0, false
	}
	return binary.BigEndian.Uint64(m.body[nonceOffset:]), true
}

// network returns the IP packet in inner, or nil.
func (p *Prober) network(inner []byte) []byte {
	if !p.cfg.TAP {
		return inner
	}
	if etherType(inner) != etherTypeOf(p.cfg.Target) {
		return nil
	}
	return inner[ethernetLen:]
}

func (p *Prober) linkLen() int {
	if p.cfg.TAP {
		return ethernetLen
	}
	return 0
}
