// Package drop names the causes for which packets are dropped, and counts them.
package drop

import "sync/atomic"

// Cause is why a packet was dropped.
type Cause uint8

// The causes. Their names are part of status and metrics.
const (
	CRCMismatch Cause = iota
	CRCMissing
	Malformed
	WrongMode
	UnknownOption
	AuthFailed
	ECN
	TooBig
	Loop
	PathDown
	SendFailed
	DeviceWrite
	DeviceQueueFull
	UnknownVNI
	WrongEncap
	UnexpectedControl
	Replayed
	RateLimited
	UnknownPeer
	ZeroRefused
	SocketOverflow
	BadChecksum
	EngineLost
	// Causes is the number of causes.
	Causes
)

var names = [Causes]string{
	CRCMismatch: "crc_mismatch", CRCMissing: "crc_missing", Malformed: "malformed",
	WrongMode: "wrong_mode", UnknownOption: "unknown_option", AuthFailed: "auth_failed",
	ECN: "ecn", TooBig: "too_big", Loop: "loop", PathDown: "path_down",
	SendFailed: "send_failed", DeviceWrite: "device_write", DeviceQueueFull: "device_queue_full",
	UnknownVNI: "unknown_vni", WrongEncap: "wrong_encap", UnexpectedControl: "unexpected_control",
	Replayed: "replayed", RateLimited: "rate_limited", UnknownPeer: "unknown_peer",
	ZeroRefused: "zero_refused", SocketOverflow: "socket_overflow", BadChecksum: "bad_checksum",
	EngineLost: "engine_lost",
}

func (c Cause) String() string { return names[c] }

// Counts counts drops by cause. The zero value is ready, and safe for concurrent use.
type Counts [Causes]atomic.Uint64

// Count adds one drop.
func (c *Counts) Count(cause Cause) { c[cause].Add(1) }

// Named returns the causes that have occurred, adding counts that are kept elsewhere.
func (c *Counts) Named(more map[Cause]uint64) map[string]uint64 {
	counts := map[string]uint64{}
	for cause := range Causes {
		if n := c[cause].Load() + more[cause]; n > 0 {
			counts[cause.String()] = n
		}
	}
	return counts
}
