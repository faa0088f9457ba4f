package tunnel

import "time"

// Status is a snapshot of an Endpoint. Its JSON form is what `udptund status --json` prints.
type Status struct {
	// Tunnels and Overlays come in the order of the Config.
	Tunnels  []TunnelStatus  `json:"tunnels"`
	Overlays []OverlayStatus `json:"overlays"`
	Ports    []PortStatus    `json:"ports"`
	// UDPChecksumErrors counts the IPv6 datagrams, for any port of the network namespace, that the
	// kernel has discarded for a wrong or refused zero checksum since Start.
	UDPChecksumErrors uint64 `json:"udp_checksum_errors"`
}

// TunnelStatus says what one tunnel is doing, and why.
type TunnelStatus struct { //nolint:revive // Status is taken by the whole endpoint.
	Name string `json:"name"`
	// Description is as configured.
	Description string `json:"description,omitempty"`
	Condition
	// ReceiveChecksum is what the peer sends: zero, calculated or unknown.
	ReceiveChecksum string  `json:"receive_checksum"`
	RTTMillis       float64 `json:"rtt_ms"`
	Loss            Loss    `json:"loss"`
	Legs            Legs    `json:"legs"`

	// Detail is the state and reason as a sentence. Advice, if any, says what to do.
	Detail string `json:"detail"`
	Advice string `json:"advice,omitempty"`
	// DatapathDetail says why data is not on the kernel path.
	DatapathDetail string `json:"datapath_detail,omitempty"`
	// SocketShare is the share of the latest bytes, from 0 to 1, that the kernel path left to the sockets. It is 0 unless they were most.
	SocketShare float64 `json:"socket_share,omitempty"`
	// StepDetail says why Step is in force.
	StepDetail string `json:"step_detail,omitempty"`
	// Since is when State or Reason last changed.
	Since time.Time `json:"since"`

	Mode  Mode   `json:"mode"`
	Encap Encap  `json:"encap"`
	Peer  Peer   `json:"peer"`
	VNI   uint32 `json:"vni"`
	// Local is empty, and Remote is as configured, until they are resolved.
	Local  string `json:"local"`
	Remote string `json:"remote"`
	Port   uint16 `json:"port"`
	// KeyFingerprints has the Fingerprint of each key. The first is of the one that signs.
	KeyFingerprints []string `json:"key_fingerprints,omitempty"`

	// Paths has each of the tunnel's paths, in order of preference. The other fields describe the one in use.
	Paths []PathStatus `json:"paths"`
	// PeerMoved is the latest move of a roaming peer.
	PeerMoved *Move `json:"peer_moved,omitempty"`

	Counters Counters `json:"counters"`
	// Drops always holds crc_mismatch and malformed, and other causes once they occur.
	Drops map[string]uint64 `json:"drops"`
	// SendError is the cause of the latest send_failed drop of data.
	SendError string `json:"send_error,omitempty"`
	// ICMP counts the reports about the tunnel's path.
	ICMP     ICMPStatus `json:"icmp"`
	Warnings []Warning  `json:"warnings"`
	// History lists recent changes, oldest first.
	History []Change `json:"history"`
}

// Condition is the part of a tunnel's status whose changes are logged and remembered.
type Condition struct {
	// State is waiting, down or up.
	State string `json:"state"`
	// SendChecksum is zero or calculated.
	SendChecksum string `json:"send_checksum"`
	// Reason is validated or forced for zero checksums. Otherwise it is port_not_enabled,
	// peer_refuses, validating, path_drops_zero, path_corrupts, stepped_down, off_kernel_path, unverifiable or path_down.
	Reason string `json:"reason"`
	// Datapath is where plain data is sent now: kernel or socket.
	Datapath Datapath `json:"datapath"`
	MTU      int      `json:"mtu"`
	PathMTU  int      `json:"path_mtu"`
	// Step is empty unless data is sent in a plainer way, because the usual one loses it.
	// It joins with "+" any of socket, unsegmented and checksummed.
	Step string `json:"step,omitempty"`
	// Path names the one in use, if the tunnel has several or its peer roams.
	Path string `json:"path,omitempty"`
}

// PathStatus describes one pair of outer addresses.
type PathStatus struct {
	// Local and Remote are as configured until they are resolved.
	Local      string `json:"local"`
	Remote     string `json:"remote"`
	RemotePort uint16 `json:"remote_port,omitempty"`
	// LocalPort is set if a port that the kernel picked stands in for the tunnel port, to get past a NAT.
	LocalPort uint16 `json:"local_port,omitempty"`
	// Learned says that a roaming peer has proven it.
	Learned bool `json:"learned,omitempty"`
	// InUse says that the tunnel sends on it. Data is admitted from all.
	InUse bool `json:"in_use"`
	// State, SendChecksum, Reason and PathMTU are as in Condition.
	State        string  `json:"state"`
	SendChecksum string  `json:"send_checksum"`
	Reason       string  `json:"reason"`
	PathMTU      int     `json:"path_mtu"`
	RTTMillis    float64 `json:"rtt_ms"`
	// JitterMillis is the mean deviation of the round trip.
	JitterMillis float64 `json:"jitter_ms"`
	// Detail says what is wrong with the path, if anything.
	Detail string `json:"detail,omitempty"`
}

// Move is a change of a roaming peer's address or port.
type Move struct {
	Time time.Time `json:"time"`
	From string    `json:"from"`
	To   string    `json:"to"`
}

// Loss is the share of the path's data, from 0 to 1, that was lost in the last ten seconds.
// A direction is nil while its loss is unknown: the peer is not up, its counts do not arrive, or it does
// not count data, as udptund does from 0.2.0.
type Loss struct {
	Tx *float64 `json:"tx"`
	Rx *float64 `json:"rx"`
}

// Legs says how the path's flows fare on a multipath route, in the direction that we send.
type Legs struct {
	// Failing is the share of flow labels and source ports, from 0 to 1, that lead onto a failing leg.
	Failing float64 `json:"failing"`
	// Rerouted says that flows are kept off those. Reroutes counts the times that they were moved.
	Rerouted bool   `json:"rerouted"`
	Reroutes uint64 `json:"reroutes"`
	// SourcePorts counts the outer source ports that flows are spread over.
	SourcePorts int `json:"source_ports"`
}

// Change is a condition that a tunnel entered, and the cause.
type Change struct {
	Time time.Time `json:"time"`
	Condition
	Cause string `json:"cause"`
}

// Counters count inner packets on both datapaths.
type Counters struct {
	TxPackets uint64 `json:"tx_packets"`
	TxBytes   uint64 `json:"tx_bytes"`
	RxPackets uint64 `json:"rx_packets"`
	RxBytes   uint64 `json:"rx_bytes"`
	// KernelTxPackets and KernelRxPackets are the kernel path's share of the above.
	KernelTxPackets uint64 `json:"kernel_tx_packets"`
	KernelRxPackets uint64 `json:"kernel_rx_packets"`
	// TxFragmented counts packets sent in outer fragments.
	TxFragmented uint64 `json:"tx_fragmented"`
	// RxUnprotected counts non-IP frames delivered from a standard peer with no checksum.
	RxUnprotected uint64 `json:"rx_unprotected"`
	// PathSwitches counts the times that the tunnel has moved from one path to another.
	PathSwitches uint64 `json:"path_switches"`
}

// ICMPStatus counts ICMPv6 reports. An accepted report is still only a hint.
type ICMPStatus struct {
	Accepted uint64 `json:"accepted"`
	Rejected uint64 `json:"rejected"`
	// RejectedBy splits Rejected by cause.
	RejectedBy map[string]uint64 `json:"rejected_by,omitempty"`
	// Last describes the latest accepted report.
	Last string `json:"last,omitempty"`
}

// Warning is a present or recent fault that the operator can mend.
type Warning struct {
	// Kind is a stable name, such as zero_refused or unknown_vni.
	Kind   string `json:"kind"`
	Detail string `json:"detail"`
}

// PortStatus describes a local address and port, and counts what belongs to no tunnel.
type PortStatus struct {
	Local       string            `json:"local"`
	Port        uint16            `json:"port"`
	SendZero    bool              `json:"send_zero"`
	ReceiveZero bool              `json:"receive_zero"`
	Drops       map[string]uint64 `json:"drops"`
	ICMP        ICMPStatus        `json:"icmp"`
}
