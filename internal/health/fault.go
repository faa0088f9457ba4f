// Package health is the one record of what is wrong. A fault is raised on a subject, which is a tunnel, a
// path or a port, and lasts until it is cleared or expires. Status, metrics and the log all read that record.
package health

import "slices"

// Kind is what sort of fault something is. Its name is released, in status and metrics.
type Kind uint8

// The kinds.
const (
	ZeroRefused Kind = iota
	UnknownVNI
	WrongMode
	PeerDeviceDown
	WrongEncap
	UnexpectedControl
	UnknownPeer
	AuthFailed
	Loop
	SendFailed
	Device
	Port
	DataLost
	CountsUnanswered
	DeviceQueueFull
	PathUnusable
	LegsFailing
	DuplicatePeer
	OverlayInactive
	IPv4Underlay
	PeerLimit
	PathMTU
	ChecksumsNotAdded
	// Kinds is the number of kinds.
	Kinds
)

var names = [Kinds]string{
	ZeroRefused:       "zero_refused",
	UnknownVNI:        "unknown_vni",
	WrongMode:         "wrong_mode",
	PeerDeviceDown:    "peer_device_down",
	WrongEncap:        "wrong_encap",
	UnexpectedControl: "unexpected_control",
	UnknownPeer:       "unknown_peer",
	AuthFailed:        "auth_failed",
	Loop:              "loop",
	SendFailed:        "send_failed",
	Device:            "device",
	Port:              "port",
	DataLost:          "data_lost",
	CountsUnanswered:  "counts_unanswered",
	DeviceQueueFull:   "device_queue_full",
	PathUnusable:      "path_unusable",
	LegsFailing:       "legs_failing",
	DuplicatePeer:     "duplicate_peer",
	OverlayInactive:   "overlay_inactive",
	IPv4Underlay:      "ipv4_underlay",
	PeerLimit:         "peer_limit",
	PathMTU:           "path_mtu",
	ChecksumsNotAdded: "checksums_not_added",
}

func (k Kind) String() string { return names[k] }

// Fault is something that an operator can mend.
type Fault struct {
	Kind Kind
	// About tells apart the faults of a subject that can have several of one kind.
	About string
	// Cause, if set, stays the same for as long as the reason does. Each new one is logged.
	Cause string
	// Detail is the sentences for people. It may hold figures that keep changing.
	Detail string
}

func (f Fault) sameAs(other Fault) bool { return f.Kind == other.Kind && f.About == other.About }

// Merge adds faults to a list. One that the list has from another subject only adds its sentences.
func Merge(list []Fault, more ...Fault) []Fault {
	for _, f := range more {
		if i := slices.IndexFunc(list, f.sameAs); i >= 0 {
			list[i].Detail += " " + f.Detail
		} else {
			list = append(list, f)
		}
	}
	return list
}
