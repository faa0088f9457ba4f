package keepalive

import (
	"math/rand/v2"
	"time"
)

// Config sets up a Monitor.
type Config struct {
	// Interval is the longest time between keepalives. Zero or less means one second.
	Interval time.Duration
	// SendZero is whether local policy allows zero checksums on this path.
	// Without it no zero-checksum probe is asked for.
	SendZero bool
	// Random replaces the source of nonces, flows and jitter, for simulations.
	// Leave it nil otherwise: whoever can guess a nonce can forge an answer.
	Random rand.Source
}

// Probe is a request to send now. The peer must answer it only if it arrives
// undamaged, padding included.
type Probe struct {
	// Nonce comes back in the Answer.
	Nonce uint64
	// Flow picks a leg of the path. Its low 20 bits are a flow label, never zero;
	// the rest may pick a source port.
	Flow uint32
	// Zero asks for a zero UDP checksum.
	Zero bool
	// FullSize asks for random padding up to the path MTU.
	FullSize bool
}

// Answer is the peer's reply to a Probe.
type Answer struct {
	Nonce uint64
	// AcceptsZero is whether the peer's port receives zero checksums.
	// Set it for a peer that cannot say; the probes then find out.
	AcceptsZero bool
	// Damaged counts the zero-checksum packets from us, probes or data, that failed
	// the peer's integrity checks. Intact counts those of Traffic.Protected that
	// passed. Both are cumulative, and stay zero for a peer that does not count.
	Damaged, Intact uint64
}

// Traffic holds cumulative counts of the data sent on a path, probes excluded.
type Traffic struct {
	Packets, Bytes uint64
	// Protected counts the packets sent with a zero checksum and a CRC.
	Protected uint64
}

// Verdict is what a Monitor has concluded.
type Verdict struct {
	// Up is whether the peer answers.
	Up bool
	// SendZero is whether data may go out with a zero checksum.
	SendZero bool
	Reason   Reason
	// Cause gives the evidence for Reason in words.
	Cause string
	// RTT is the smoothed round-trip time, or zero before the first answer.
	RTT time.Duration
}

// Reason says why zero checksums are, or are not, in use.
type Reason string

// Zero checksums are in use only under Validated.
const (
	Validated      Reason = "validated"        // a sweep of flow labels passed, and nothing has failed since
	PortNotEnabled Reason = "port_not_enabled" // Config.SendZero is off
	PeerRefuses    Reason = "peer_refuses"     // Answer.AcceptsZero is off
	Validating     Reason = "validating"       // the first sweep is under way
	PathDropsZero  Reason = "path_drops_zero"  // zero checksums vanish where calculated ones arrive
	PathCorrupts   Reason = "path_corrupts"    // zero-checksum packets arrive damaged
	PathDown       Reason = "path_down"        // nothing is answered
)
