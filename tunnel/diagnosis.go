package tunnel

import "net/netip"

// Diagnosis is the result of Endpoint.Probe. Its JSON form is what `udptund probe --json` prints.
type Diagnosis struct {
	Name     string    `json:"name"`
	Local    string    `json:"local"`
	Remote   string    `json:"remote"`
	Outbound Direction `json:"outbound"`
	// Inbound is measured by a udptund peer. It is nil when the peer cannot or does not report.
	Inbound *Direction `json:"inbound"`
	// Summary is the diagnosis in plain words.
	Summary string `json:"diagnosis"`
}

// Direction is what one direction of a path does to datagrams.
// A nil field could not be measured.
type Direction struct {
	// LossPercent is the share of datagrams that this direction loses, on the labels that work.
	LossPercent *float64 `json:"loss_percent"`
	// RoundTripLossPercent also counts the probes whose answers are lost.
	// It is all that can be known of loss toward a peer that does not count what arrives.
	RoundTripLossPercent *float64 `json:"round_trip_loss_percent"`
	// TooLossy says that faults could not be told from loss, so that the fields below are all unset.
	TooLossy bool `json:"too_lossy,omitempty"`
	// Labels is the number of flow labels tried.
	Labels int `json:"labels"`
	// ChecksummedPassed and ZeroPassed count the labels on which each kind arrived.
	// Zero checksums are tried only where both ends' port lists allow them.
	ChecksummedPassed int  `json:"checksummed_passed"`
	ZeroPassed        *int `json:"zero_passed"`
	// UnlabelledPassed is tried when no labelled datagram arrives.
	UnlabelledPassed *bool `json:"unlabelled_passed"`
	// FullSizeZeroPassed is whether a zero-checksum datagram of PathMTU bytes arrived.
	FullSizeZeroPassed *bool `json:"full_size_zero_passed"`
	ZeroRewritten      *bool `json:"zero_rewritten"`
	ZeroDamaged        *bool `json:"zero_damaged"`
	LabelPreserved     *bool `json:"label_preserved"`
	DSCPPreserved      *bool `json:"dscp_preserved"`
	ECNPreserved       *bool `json:"ecn_preserved"`
	PathMTU            int   `json:"path_mtu"`
	// DroppedDSCP lists the code points, of all 64, with which no datagram arrives.
	DroppedDSCP []int `json:"dropped_dscp,omitempty"`
	// ICMPArrives is whether routers' ICMPv6 reports reach the sender.
	ICMPArrives *bool `json:"icmp_arrives"`
	// Hops is the walk along a label on which zero checksums die.
	Hops []Hop `json:"hops,omitempty"`
	// LastRouter is the last one that saw zero checksums on that walk.
	LastRouter netip.Addr `json:"last_router,omitzero"`
	// LostAfter is the last router on a label on which even checksummed datagrams die.
	LostAfter netip.Addr `json:"lost_after,omitzero"`
	// RefusedBy is the sender of a Destination Unreachable about a checksummed datagram.
	RefusedBy netip.Addr `json:"refused_by,omitzero"`
}

// Hop is one step of a walk along the hop limit.
type Hop struct {
	// Router is unset where no router reported.
	Router  netip.Addr `json:"router,omitzero"`
	SawZero bool       `json:"saw_zero"`
}
