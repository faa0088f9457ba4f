package tunnel

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/echo"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/limit"
	"github.com/udptund/udptund/internal/message"
	"github.com/udptund/udptund/internal/udpport"
	"github.com/udptund/udptund/pathprobe"
)

// The ICMPv6 errors (RFC 4443 §3).
const (
	icmpUnreachable  = 1
	icmpTooBig       = 2
	icmpTimeExceeded = 3
)

// reportRate bounds the ICMPv6 reports that one path acts on.
var reportRate = limit.Rate{PerSecond: 100, Burst: 200}

// report is an ICMPv6 error that passed validation, and so a hint.
type report struct {
	at             time.Time
	icmpType, code uint8
	router         netip.Addr
	mtu            int
	// flow is the quoted packet's entropy. nonce is zero unless it was a probe.
	flow  uint32
	nonce uint64
}

func (p *port) receiveReport(now time.Time, raw *udpport.Report) {
	about := p.peers.Load().paths[raw.Destination]
	if about == nil {
		p.reports.reject(string(pathprobe.WrongAddress))
		return
	}
	s := about.setup.Load()
	r := report{at: now, icmpType: raw.Type, code: raw.Code, router: raw.Router, flow: raw.Label}
	if raw.Type == icmpTooBig {
		r.mtu = int(min(raw.Info, 1<<20))
	}
	why, valid := s.reportRules.Validate(pathprobe.Report{
		TooBig: raw.Type == icmpTooBig, MTU: r.mtu, Source: p.local, Destination: raw.Destination, Quote: raw.Payload,
	})
	if !valid {
		about.reports.reject(string(why))
		return
	}
	if first := s.reportRules.FirstSourcePort; first != 0 && p != about.port {
		r.flow |= uint32(p.local.Port()-first) << 20
	}
	r.nonce = about.quotedNonce(s, raw.Payload)
	// Reports about probes have a share of their own, so that those about data cannot crowd them out.
	bucket := &about.reportBucket
	if r.nonce != 0 {
		bucket = &about.probeReportBucket
	}
	if bucket.Allow(now, reportRate) && about.inbox.post(event{kind: eventReport, report: r}) {
		about.reports.accept(r)
	} else {
		about.reports.reject(dropNames[dropRateLimited])
	}
}

// quotedNonce takes a quote that holds at least a base header.
func (p *path) quotedNonce(s *pathSetup, quote []byte) (nonce uint64) {
	switch p.kind {
	case peerCooperates:
		nonce, _ = message.QuotedNonce(quote)
	case peerEchoes:
		nonce, _ = s.prober.Quoted(quote[encap.BaseLen:])
	case peerSilent:
		nonce, _ = echo.QuotedFiller(quote[encap.BaseLen:], s.circuits[0].tap)
	}
	return nonce
}

// hint is a Packet Too Big as the MTU search takes it. The nonce is all that is kept of the quote.
func (r report) hint() pathprobe.Report {
	return pathprobe.Report{TooBig: true, MTU: r.mtu, Quote: binary.BigEndian.AppendUint64(nil, r.nonce)}
}

var unreachableCodes = []string{
	"no route", "administratively prohibited", "beyond the source's scope", "address unreachable",
	"port unreachable", "source address failed policy", "reject route",
}

func (r report) String() string {
	what := fmt.Sprintf("ICMPv6 error type %d code %d", r.icmpType, r.code)
	switch {
	case r.icmpType == icmpUnreachable && int(r.code) < len(unreachableCodes):
		what = "Unreachable (" + unreachableCodes[r.code] + ")"
	case r.icmpType == icmpTooBig:
		what = fmt.Sprintf("Packet Too Big (MTU %d)", r.mtu)
	case r.icmpType == icmpTimeExceeded:
		what = "Time Exceeded"
	}
	return what + " from " + r.router.String()
}
