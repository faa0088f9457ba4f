package tunnel

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"
)

// dropCause names why a packet was dropped. The names are part of status and metrics.
type dropCause uint8

const (
	dropCRCMismatch dropCause = iota
	dropCRCMissing
	dropMalformed
	dropWrongMode
	dropUnknownOption
	dropAuthFailed
	dropECN
	dropTooBig
	dropLoop
	dropPathDown
	dropSendFailed
	dropDeviceWrite
	dropDeviceQueueFull
	dropUnknownVNI
	dropWrongEncap
	dropUnexpectedControl
	dropReplayed
	dropRateLimited
	dropUnknownPeer
	dropZeroRefused
	dropSocketOverflow
	dropCauses
)

var dropNames = [dropCauses]string{
	dropCRCMismatch: "crc_mismatch", dropCRCMissing: "crc_missing", dropMalformed: "malformed",
	dropWrongMode: "wrong_mode", dropUnknownOption: "unknown_option", dropAuthFailed: "auth_failed",
	dropECN: "ecn", dropTooBig: "too_big", dropLoop: "loop", dropPathDown: "path_down",
	dropSendFailed: "send_failed", dropDeviceWrite: "device_write", dropDeviceQueueFull: "device_queue_full",
	dropUnknownVNI: "unknown_vni", dropWrongEncap: "wrong_encap", dropUnexpectedControl: "unexpected_control",
	dropReplayed: "replayed", dropRateLimited: "rate_limited", dropUnknownPeer: "unknown_peer",
	dropZeroRefused: "zero_refused", dropSocketOverflow: "socket_overflow",
}

type dropCounts [dropCauses]atomic.Uint64

// named returns the causes that have occurred, adding counts that the kernel keeps.
func (d *dropCounts) named(kernel map[dropCause]uint64) map[string]uint64 {
	counts := map[string]uint64{}
	for cause := range dropCauses {
		if n := d[cause].Load() + kernel[cause]; n > 0 {
			counts[dropNames[cause]] = n
		}
	}
	return counts
}

// tunnelCounts is one worker's share of a tunnel's counters. It fills a cache line, so workers do not contend.
type tunnelCounts struct {
	txPackets, txBytes, rxPackets, rxBytes, fragmented, unprotected atomic.Uint64
	_                                                               [16]byte
}

// crcCounts is one worker's share of a path's zero-checksum data with a CRC.
// The two ends compare books, to tell damage in transit from injected rubbish.
type crcCounts struct {
	sent, intact atomic.Uint64
	_            [48]byte
}

// reportCounts counts ICMPv6 reports.
type reportCounts struct {
	mu         sync.Mutex
	accepted   uint64
	rejectedBy map[string]uint64
	last       report
}

func (c *reportCounts) accept(r report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.accepted++
	c.last = r
}

func (c *reportCounts) reject(cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.rejectedBy == nil {
		c.rejectedBy = map[string]uint64{}
	}
	c.rejectedBy[cause]++
}

func (c *reportCounts) status() (status ICMPStatus, last report) {
	c.mu.Lock()
	defer c.mu.Unlock()
	status = ICMPStatus{Accepted: c.accepted, RejectedBy: maps.Clone(c.rejectedBy)}
	for _, n := range c.rejectedBy {
		status.Rejected += n
	}
	if c.accepted > 0 {
		status.Last = c.last.String() + " at " + c.last.at.Format(time.DateTime)
	}
	return status, c.last
}
