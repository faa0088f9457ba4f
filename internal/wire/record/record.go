// Package record is what a daemon tells its successor that no descriptor can. It is a released format:
// a field keeps its name and meaning, and a new one must be harmless when it is missing or ignored.
// It holds no key. docs/wire-format.md describes it.
package record

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"time"
)

// Version changes only if an earlier daemon would misread the record.
const Version = 1

// Record is the state of one daemon.
type Record struct {
	Version        int       `json:"version"`
	Tunnels        []Tunnel  `json:"tunnels"`
	Overlays       []Overlay `json:"overlays,omitempty"`
	Paths          []Path    `json:"paths"`
	Ports          []Port    `json:"ports"`
	ChecksumErrors uint64    `json:"checksum_errors,omitzero"`
}

// Tunnel is the state of one tunnel that has a device.
type Tunnel struct {
	Name string `json:"name"`
	// Descriptor names the device's descriptors, and Index is the device's when it was opened.
	Descriptor string `json:"descriptor"`
	Index      int    `json:"index"`
	VRF        string `json:"vrf,omitzero"`
	Port       uint16 `json:"port"`
	VNI        uint32 `json:"vni"`
	Pairs      []Pair `json:"pairs"`
	// Addresses, Bridge and Isolated are what the daemon did to the device, and so may undo.
	Addresses []netip.Prefix `json:"addresses,omitempty"`
	Bridge    string         `json:"bridge,omitzero"`
	Isolated  bool           `json:"isolated,omitzero"`

	State  string    `json:"state"`
	Reason string    `json:"reason"`
	Since  time.Time `json:"since"`

	// Counts leaves out Kernel, which the kernel path's own counters also hold if they are adopted.
	Counts Counts `json:"counts,omitempty"`
	Kernel Counts `json:"kernel,omitempty"`
	// QueueDrops is the kernel's count of the device's drops, as far as it is in Counts.
	QueueDrops uint64 `json:"queue_drops,omitzero"`
}

// Pair is one of a tunnel's pairs of outer addresses.
type Pair struct {
	// Local and Remote are items of the configured lists, or empty. LocalInUse and RemoteInUse are what they came to.
	Local       string     `json:"local,omitzero"`
	Remote      string     `json:"remote,omitzero"`
	LocalInUse  netip.Addr `json:"local_in_use,omitzero"`
	RemoteInUse netip.Addr `json:"remote_in_use,omitzero"`
	// LocalPort, if set, is sent from in place of the tunnel port. Link, if set, is the one that was found to work with LocalInUse.
	LocalPort uint16 `json:"local_port,omitzero"`
	Link      string `json:"link,omitzero"`
	// Learned is set for a pair that a roaming peer has proven.
	Learned *Learned `json:"learned,omitzero"`
	// Up says that its path is, and InUse that the tunnel sends on it.
	Up    bool `json:"up,omitzero"`
	InUse bool `json:"in_use,omitzero"`
}

// Learned is the rest of what is known of a roaming peer: its port, and the addresses as it sees them.
type Learned struct {
	Port   uint16     `json:"port"`
	Itself netip.Addr `json:"itself"`
	Us     netip.Addr `json:"us"`
}

// Counts holds counters and causes of drops, by their names in status. Those at zero are left out.
type Counts map[string]uint64

// Add adds n to the named count.
func (c Counts) Add(name string, n uint64) {
	if n > 0 {
		c[name] += n
	}
}

// AddAll adds each of more.
func (c Counts) AddAll(more Counts) {
	for name, n := range more {
		c.Add(name, n)
	}
}

// Port is the state of one local address and UDP port.
type Port struct {
	Endpoint
	// Automatic is the port's place among the automatic source ports of its address, from 1, or else 0.
	Automatic int `json:"automatic,omitzero"`
	// KernelLabel is the flow label that the kernel picked for it, or 0.
	KernelLabel uint32 `json:"kernel_label,omitzero"`
	Drops       Counts `json:"drops,omitempty"`
}

// Endpoint identifies a port. Scope and VRF are the indexes of links, or 0.
type Endpoint struct {
	Local netip.AddrPort `json:"local"`
	Scope int            `json:"scope,omitzero"`
	VRF   int            `json:"vrf,omitzero"`
}

// Path is the state of the way from a port to a peer.
type Path struct {
	Endpoint
	Remote netip.AddrPort `json:"remote"`
	// Peer is 0 for udptund, 1 for a standard peer that is probed, and 2 for one that is not.
	Peer int `json:"peer,omitzero"`
	Findings
	ICMPAccepted uint64 `json:"icmp_accepted,omitzero"`
	ICMPRejected Counts `json:"icmp_rejected,omitempty"`
}

// Findings are what probing has concluded of a path.
type Findings struct {
	Up bool `json:"up,omitzero"`
	// Reason is the checksum verdict, as status gives it, and Cause its evidence.
	Reason string `json:"reason"`
	Cause  string `json:"cause,omitzero"`
	MTU    int    `json:"mtu"`
	// These are what the peer's answers said.
	PeerCounts         bool `json:"peer_counts,omitzero"`
	PeerMTU            int  `json:"peer_mtu,omitzero"`
	PeerCRCAll         bool `json:"peer_crc_all,omitzero"`
	PeerMTUIsNarrowest bool `json:"peer_mtu_is_narrowest,omitzero"`
	// PeerRole has the flags of a control message that say what the path is to the peer.
	PeerRole uint16 `json:"peer_role,omitzero"`

	// Steps has 1 for socket, 2 for unsegmented and 4 for checksummed. Cured is the share of loss that they ended.
	Steps uint8   `json:"steps,omitzero"`
	Cured float64 `json:"cured,omitzero"`

	// Table and Unproven, which has a bit for each of SourcePorts, mean something only under the same ports and labels.
	SourcePorts []uint16  `json:"source_ports"`
	Unproven    uint64    `json:"unproven,omitzero"`
	LabelMode   uint8     `json:"label_mode,omitzero"`
	FixedLabel  uint32    `json:"fixed_label,omitzero"`
	Table       []uint32  `json:"table,omitempty"`
	Legs        *LegFault `json:"legs,omitzero"`
	Reroutes    uint64    `json:"reroutes,omitzero"`
}

// LegFault is a failure of some of a path's legs.
type LegFault struct {
	// Failure is 1 for dead, 2 for lossy and 3 for dropping zero checksums. Failing is the share of entropies that it affects.
	Failure uint8   `json:"failure"`
	Failing float64 `json:"failing"`
	// A probe with this entropy, size and checksum met it.
	Entropy uint32 `json:"entropy"`
	Size    int    `json:"size,omitzero"`
	Zero    bool   `json:"zero,omitzero"`
	// PerLoss and PerPass are what such a probe adds to the logarithm of the odds that its leg fails.
	PerLoss float64 `json:"per_loss"`
	PerPass float64 `json:"per_pass"`
}

// Encode returns the record as JSON, of this Version.
func (r Record) Encode() ([]byte, error) {
	r.Version = Version
	return json.Marshal(r)
}

// Decode reads a record of this Version or an earlier one. Use Findings.Check on each path.
func Decode(b []byte) (Record, error) {
	var r Record
	err := json.Unmarshal(b, &r)
	switch {
	case r.Version > Version:
		return Record{}, fmt.Errorf("it has the format %d, from a later version of udptund", r.Version)
	case err != nil:
		return Record{}, fmt.Errorf("it is damaged: %w", err)
	case r.Version < 1:
		return Record{}, errors.New("it is damaged: it has no format")
	}
	return r, nil
}

// The bounds of Findings.
const (
	minMTU     = 1280
	maxMTU     = 65535
	allSteps   = 7
	maxPorts   = 64
	maxTable   = 256
	maxFailure = 3
)

// Check returns an error if the findings hold a value that no daemon could have written.
func (f *Findings) Check() error {
	mtuFits := minMTU <= f.MTU && f.MTU <= maxMTU
	peerMTUFits := 0 <= f.PeerMTU && f.PeerMTU <= maxMTU
	portsFit := 0 < len(f.SourcePorts) && len(f.SourcePorts) <= maxPorts
	// The first port is never unproven, and no bit lies beyond the last.
	unprovenFits := f.Unproven&1 == 0 && f.Unproven>>len(f.SourcePorts) == 0
	switch {
	case !mtuFits || !peerMTUFits:
		return errors.New("an MTU is out of range")
	case f.Steps > allSteps || !isShare(f.Cured):
		return errors.New("the steps are not known")
	case !portsFit || !unprovenFits:
		return errors.New("the source ports do not fit")
	case len(f.Table) > maxTable || len(f.Table) > 0 && f.Legs == nil:
		return errors.New("the table of entropies does not fit")
	case f.Legs != nil && !f.Legs.valid():
		return errors.New("the fault of the legs is not known")
	}
	return nil
}

func (l *LegFault) valid() bool {
	if l.Failure < 1 || l.Failure > maxFailure {
		return false
	}
	if l.Size < 0 || l.Size > maxMTU {
		return false
	}
	if l.PerLoss <= 0 || l.PerPass >= 0 {
		return false
	}
	return isShare(l.Failing)
}

func isShare(x float64) bool { return x >= 0 && x <= 1 }
