package path

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/pathprobe"
)

// The ICMPv6 errors (RFC 4443 §3).
const (
	icmpUnreachable  = 1
	icmpTooBig       = 2
	icmpTimeExceeded = 3
)

// icmpRate bounds the ICMPv6 errors that one path acts on.
var icmpRate = limit.Rate{PerSecond: 100, Burst: 200}

// icmpRejections are the causes for which an error is not acted on.
var icmpRejections = [...]string{
	string(pathprobe.WrongAddress), string(pathprobe.WrongPort), string(pathprobe.ShortQuote), string(pathprobe.WrongHeader),
	string(pathprobe.WrongVNI), string(pathprobe.MTUTooSmall), string(pathprobe.MTUTooLarge), drop.RateLimited.String(),
}

// icmpFilter is what the readers of a path's ports keep about ICMPv6 errors.
type icmpFilter struct {
	// Errors about probes have a rate of their own, so that those about data cannot crowd them out.
	data, probes limit.Bucket
	rejected     [len(icmpRejections)]atomic.Uint64
}

func (f *icmpFilter) reject(cause string) { f.add(cause, 1) }

func (f *icmpFilter) add(cause string, count uint64) {
	if i := slices.Index(icmpRejections[:], cause); i >= 0 {
		f.rejected[i].Add(count)
	}
}

// ICMP returns the counts of ICMPv6 errors. It takes no lock.
func (p *Path) ICMP() ICMPCounts {
	stats := p.Stats()
	counts := ICMPCounts{Accepted: stats.icmpAccepted, Last: stats.lastICMP}
	for i, cause := range icmpRejections {
		if n := p.icmp.rejected[i].Load(); n > 0 {
			if counts.Rejected == nil {
				counts.Rejected = map[string]uint64{}
			}
			counts.Rejected[cause] = n
		}
	}
	return counts
}

// ICMPCounts count the ICMPv6 errors about a path.
type ICMPCounts struct {
	Accepted uint64
	// Rejected is by cause.
	Rejected map[string]uint64
	// Last is the latest that was accepted.
	Last ICMPError
}

// Unreachable reports whether the latest error is a recent Destination Unreachable.
func (c ICMPCounts) Unreachable(now time.Time) bool {
	return c.Last.icmpType == icmpUnreachable && now.Sub(c.Last.At) < health.Life
}

// ICMPError is an ICMPv6 error that passed validation, and so a hint.
type ICMPError struct {
	At             time.Time
	icmpType, code uint8
	router         netip.Addr
	mtu            int
	// entropy is the quoted packet's. nonce is zero unless it was a probe.
	entropy uint32
	nonce   uint64
}

// ReceiveICMP takes an ICMPv6 error that quotes a datagram from sourcePort to the peer.
func (p *Path) ReceiveICMP(now time.Time, sourcePort uint16, raw *udpport.ICMPError) {
	s := p.setup.Load()
	e := ICMPError{At: now, icmpType: raw.Type, code: raw.Code, router: raw.Router, entropy: raw.Label}
	if raw.Type == icmpTooBig {
		e.mtu = int(min(raw.Info, 1<<20))
	}
	why, valid := s.icmpRules.Validate(pathprobe.Report{
		TooBig: raw.Type == icmpTooBig, MTU: e.mtu, Quote: s.checkedQuote(raw.Payload),
		Source: netip.AddrPortFrom(p.Local.Addr(), sourcePort), Destination: raw.Destination,
	})
	if !valid {
		p.icmp.reject(string(why))
		return
	}
	e.entropy |= uint32(max(slices.Index(s.SourcePorts.Numbers, sourcePort), 0)) << 20
	if s.entropies().Unproven(e.entropy) {
		return // A firewall may refuse a port that data does not use, and nothing is wrong.
	}
	bucket := &p.icmp.data
	e.nonce = s.peerKind.quotedNonce(raw.Payload)
	if e.nonce != 0 {
		bucket = &p.icmp.probes
	}
	if !bucket.Allow(now, icmpRate) || !p.inbox.post(event{kind: eventICMP, icmp: e}) {
		p.icmp.reject(drop.RateLimited.String())
	}
}

// hint is a Packet Too Big as the MTU search takes it. The nonce is all that is kept of the quote.
func (e ICMPError) hint() pathprobe.Report {
	return pathprobe.Report{TooBig: true, MTU: e.mtu, Quote: binary.BigEndian.AppendUint64(nil, e.nonce)}
}

var unreachableCodes = []string{
	"no route", "administratively prohibited", "beyond the source's scope", "address unreachable",
	"port unreachable", "source address failed policy", "reject route",
}

func (e ICMPError) String() string {
	what := fmt.Sprintf("ICMPv6 error type %d code %d", e.icmpType, e.code)
	switch {
	case e.icmpType == icmpUnreachable && int(e.code) < len(unreachableCodes):
		what = "Unreachable (" + unreachableCodes[e.code] + ")"
	case e.icmpType == icmpTooBig:
		what = fmt.Sprintf("Packet Too Big (MTU %d)", e.mtu)
	case e.icmpType == icmpTimeExceeded:
		what = "Time Exceeded"
	}
	return what + " from " + e.router.String()
}
