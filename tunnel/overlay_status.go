package tunnel

import "time"

// OverlayStatus says what is done for the kernel's devices on one port.
type OverlayStatus struct {
	Name  string `json:"name"`
	Port  uint16 `json:"port"`
	Encap Encap  `json:"encap"`
	// Description is as configured.
	Description string `json:"description,omitempty"`
	// Active is false while the port's packets pass untouched. The warning overlay_inactive then says why.
	Active bool `json:"active"`
	// Devices names the kernel's devices on the port.
	Devices []string `json:"devices"`
	// Counters adds up those of all peers, including the forgotten ones.
	Counters OverlayCounters `json:"counters"`
	// Drops always holds unknown_peer, and other causes once they occur.
	Drops map[string]uint64 `json:"drops"`
	// Warnings are about the whole overlay. Each peer has its own.
	Warnings []Warning `json:"warnings"`
	// Peers come in the order of their addresses.
	Peers []OverlayPeerStatus `json:"peers"`
}

// OverlayPeerStatus describes one remote end of an overlay. Its fields mean what they do in TunnelStatus.
type OverlayPeerStatus struct {
	Local  string `json:"local"`
	Remote string `json:"remote"`
	// State is up or down. A standard peer cannot be tested, and is always up.
	State        string `json:"state"`
	Peer         Peer   `json:"peer"`
	SendChecksum string `json:"send_checksum"`
	Reason       string `json:"reason"`
	// Step is unsegmented, checksummed or both, if one is in force.
	Step      string          `json:"step,omitempty"`
	Loss      Loss            `json:"loss"`
	RTTMillis float64         `json:"rtt_ms"`
	PathMTU   int             `json:"path_mtu"`
	Legs      Legs            `json:"legs"`
	Counters  OverlayCounters `json:"counters"`
	ICMP      ICMPStatus      `json:"icmp"`
	Warnings  []Warning       `json:"warnings"`
	Detail    string          `json:"detail"`
	Advice    string          `json:"advice,omitempty"`
	Since     time.Time       `json:"since"`
}

// OverlayCounters count inner packets, as they leave and reach the host's links.
type OverlayCounters struct {
	TxPackets uint64 `json:"tx_packets"`
	TxBytes   uint64 `json:"tx_bytes"`
	RxPackets uint64 `json:"rx_packets"`
	RxBytes   uint64 `json:"rx_bytes"`
	// TxChecksumsAdded counts the packets that their device sent with a zero checksum, and that were given one.
	TxChecksumsAdded uint64 `json:"tx_checksums_added"`
}
