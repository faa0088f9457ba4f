package survey

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/udptund/udptund/internal/wire/packet"
)

// Finding is the answer to a question that may have gone unmeasured.
type Finding uint8

// The findings.
const (
	Unknown Finding = iota
	No
	Yes
)

func finding(yes bool) Finding {
	if yes {
		return Yes
	}
	return No
}

// Result is what one direction does. The fields are explained at tunnel.Direction.
type Result struct {
	// Loss is that of this direction alone, and RoundTripLoss that of probes and their answers.
	Loss, RoundTripLoss Loss
	// TooLossy says that nothing else could be measured.
	TooLossy bool

	Labels, ChecksummedPassed int
	// ZeroTried counts the flows on which zero was tried: those that passed a checksummed probe.
	ZeroTried, ZeroPassed int
	// PathMTU is zero if unknown.
	PathMTU int

	UnlabelledPassed, FullSizeZeroPassed, ZeroRewritten, ZeroDamaged Finding
	LabelPreserved, DSCPPreserved, ECNPreserved, ICMPArrives         Finding

	DroppedDSCP packet.DSCPSet

	LastRouter, LostAfter, RefusedBy netip.Addr
	Hops                             []Hop
}

// Hop is one router on the way of a zero-checksum probe that never arrives.
type Hop struct {
	Router  netip.Addr
	SawZero bool
}

// The encoding is a version, the counts, the findings, the addresses, the hops, the dropped
// code points and the loss, as the package comment describes. A reader ignores whatever follows.
const (
	version  = 1
	addrLen  = 16
	hopLen   = addrLen + 1
	fixedLen = 1 + 5*2 + 8 + 3*addrLen + 1
	dscpLen  = 8
	// lossLen fills, with dscpLen, the room of the last hop.
	lossLen = 4*2 + 1

	// MaxEncodedLen bounds what Append adds. Peers pad their requests by it, so it can never grow.
	MaxEncodedLen = fixedLen + maxHops*hopLen
)

var errEncoding = errors.New("survey result is malformed or of an unknown version")

func (r *Result) counts() []*int {
	return []*int{&r.Labels, &r.ChecksummedPassed, &r.ZeroTried, &r.ZeroPassed, &r.PathMTU}
}

func (r *Result) lossCounts() []*int {
	return []*int{&r.Loss.Lost, &r.Loss.Sent, &r.RoundTripLoss.Lost, &r.RoundTripLoss.Sent}
}

func (r *Result) findings() []*Finding {
	return []*Finding{
		&r.UnlabelledPassed, &r.FullSizeZeroPassed, &r.ZeroRewritten, &r.ZeroDamaged,
		&r.LabelPreserved, &r.DSCPPreserved, &r.ECNPreserved, &r.ICMPArrives,
	}
}

func (r *Result) addresses() []*netip.Addr {
	return []*netip.Addr{&r.LastRouter, &r.LostAfter, &r.RefusedBy}
}

// Append appends the result in the form that a peer sends.
func (r Result) Append(b []byte) []byte {
	b = append(b, version)
	for _, n := range r.counts() {
		b = binary.BigEndian.AppendUint16(b, uint16(*n))
	}
	for _, f := range r.findings() {
		b = append(b, byte(*f))
	}
	for _, a := range r.addresses() {
		b = appendAddr(b, *a)
	}
	b = append(b, byte(len(r.Hops)))
	for _, hop := range r.Hops {
		b = append(appendAddr(b, hop.Router), byte(finding(hop.SawZero)))
	}
	if len(r.Hops) == maxHops {
		return b // There is no room for more.
	}
	b = binary.BigEndian.AppendUint64(b, uint64(r.DroppedDSCP))
	for _, n := range r.lossCounts() {
		b = binary.BigEndian.AppendUint16(b, uint16(*n))
	}
	return append(b, byte(finding(r.TooLossy)))
}

// Parse reads what Append wrote.
func Parse(b []byte) (Result, error) {
	if len(b) < fixedLen || b[0] != version {
		return Result{}, errEncoding
	}
	var r Result
	b = b[1:]
	for _, n := range r.counts() {
		*n = int(binary.BigEndian.Uint16(b))
		b = b[2:]
	}
	for _, f := range r.findings() {
		*f = Finding(b[0])
		b = b[1:]
		if *f > Yes {
			return Result{}, errEncoding
		}
	}
	for _, a := range r.addresses() {
		*a = parseAddr(b)
		b = b[addrLen:]
	}
	hops := int(b[0])
	b = b[1:]
	if hops > maxHops || len(b) < hops*hopLen {
		return Result{}, errEncoding
	}
	if r.ChecksummedPassed > r.Labels || r.ZeroPassed > r.ZeroTried {
		return Result{}, errEncoding
	}
	for hop := range slices.Chunk(b[:hops*hopLen], hopLen) {
		r.Hops = append(r.Hops, Hop{Router: parseAddr(hop), SawZero: Finding(hop[addrLen]) == Yes})
	}
	b = b[hops*hopLen:]
	if len(b) < dscpLen || hops == maxHops { // A peer before 0.3.0 sends no more.
		return r, nil
	}
	r.DroppedDSCP = packet.DSCPSet(binary.BigEndian.Uint64(b))
	b = b[dscpLen:]
	if len(b) < lossLen { // Nor does 0.3.0 send the loss.
		return r, nil
	}
	for _, n := range r.lossCounts() {
		*n = int(binary.BigEndian.Uint16(b))
		b = b[2:]
	}
	r.TooLossy = Finding(b[0]) == Yes
	if r.Loss.Lost > r.Loss.Sent || r.RoundTripLoss.Lost > r.RoundTripLoss.Sent {
		return Result{}, errEncoding
	}
	return r, nil
}

// appendAddr writes an unset address as the unspecified one.
func appendAddr(b []byte, a netip.Addr) []byte {
	raw := a.As16()
	return append(b, raw[:]...)
}

func parseAddr(b []byte) netip.Addr {
	if a := netip.AddrFrom16([addrLen]byte(b)); !a.IsUnspecified() {
		return a
	}
	return netip.Addr{}
}
