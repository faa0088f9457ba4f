package record

import (
	"net/netip"
	"time"
)

// Overlay is the state of one port of the kernel's own devices.
type Overlay struct {
	Port uint16 `json:"port"`
	// Counts are of the packets that belong to none of Peers, and Drops of control messages.
	Counts OverlayCounts `json:"counts"`
	Drops  Counts        `json:"drops,omitempty"`
	Peers  []OverlayPeer `json:"peers"`
}

// OverlayPeer is the state of one remote end.
type OverlayPeer struct {
	Local  netip.Addr `json:"local"`
	Remote netip.Addr `json:"remote"`
	VRF    int        `json:"vrf,omitzero"`
	// Down says that it runs udptund and does not answer. One that is neither that nor up is a standard peer.
	Down  bool      `json:"down,omitzero"`
	Since time.Time `json:"since"`
	// SendsZero says that the devices send it zero checksums. AddsFor, if set, is the reason to fill those in, and Cause its evidence.
	SendsZero bool   `json:"sends_zero,omitzero"`
	AddsFor   string `json:"adds_for,omitzero"`
	Cause     string `json:"cause,omitzero"`
	// Entropies are those that its flows keep to while it does not answer.
	Entropies []uint32      `json:"entropies,omitempty"`
	Counts    OverlayCounts `json:"counts"`
	// Findings has no SourcePorts, since those follow from the devices.
	Findings Findings `json:"findings"`
}

// OverlayCounts count inner packets. They are no map, since a record may have thousands.
type OverlayCounts struct {
	TxPackets  uint64 `json:"tx_packets,omitzero"`
	TxBytes    uint64 `json:"tx_bytes,omitzero"`
	TxZero     uint64 `json:"tx_zero,omitzero"`
	TxAdded    uint64 `json:"tx_added,omitzero"`
	TxNotAdded uint64 `json:"tx_not_added,omitzero"`
	RxPackets  uint64 `json:"rx_packets,omitzero"`
	RxBytes    uint64 `json:"rx_bytes,omitzero"`
	RxRefused  uint64 `json:"rx_refused,omitzero"`
	RxOutside  uint64 `json:"rx_outside,omitzero"`
}
