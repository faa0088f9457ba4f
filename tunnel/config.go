package tunnel

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"slices"
	"strconv"
	"time"
)

// Config is everything that an Endpoint runs.
type Config struct {
	// Datapath chooses where plain data moves. Empty means DatapathAuto.
	Datapath Datapath
	// DisableOffloads makes the socket path handle one packet at a time.
	DisableOffloads bool
	// SendZeroPorts and ReceiveZeroPorts list the tunnel ports on which zero
	// checksums may be sent and received (RFC 6936 §4.3 and §4.6).
	SendZeroPorts, ReceiveZeroPorts []PortRange
	// ChecksummedLimit caps the checksummed data packets accepted per second
	// on each path of ReceiveZeroPorts (RFC 6936 §7). Zero means no cap.
	ChecksummedLimit int
	// DropCapabilities has Start take CAP_SYS_ADMIN and CAP_PERFMON from the whole process, once
	// it has set up the kernel path and before it reads a packet. Reload does not look at it.
	DropCapabilities bool
	Tunnels          []Spec
	Overlays         []OverlaySpec
}

// clone frees the caller to change its slices.
func (c Config) clone() Config {
	c.SendZeroPorts = slices.Clone(c.SendZeroPorts)
	c.ReceiveZeroPorts = slices.Clone(c.ReceiveZeroPorts)
	c.Tunnels = slices.Clone(c.Tunnels)
	for i := range c.Tunnels {
		spec := &c.Tunnels[i]
		spec.Addresses = slices.Clone(spec.Addresses)
		spec.Routes = slices.Clone(spec.Routes)
		spec.Keys = slices.Clone(spec.Keys)
		spec.Locals = slices.Clone(spec.Locals)
		spec.Remotes = slices.Clone(spec.Remotes)
	}
	c.Overlays = slices.Clone(c.Overlays)
	for i := range c.Overlays {
		c.Overlays[i].Peers = slices.Clone(c.Overlays[i].Peers)
	}
	return c
}

// Spec describes one tunnel. Start from NewSpec, which fills in the defaults.
type Spec struct {
	// Name is the device's name.
	Name string
	// Description is for people: one line of at most 200 characters, which status shows.
	Description string
	// Remote is an IPv6 address, with a zone if link-local, or a host name. A peer behind a port forward
	// is "[address]:port" or "name:port". Port is then still the one that the peer itself is configured with.
	Remote string
	// Local is the outer source. Unset, it is a stable address on the route to Remote.
	Local netip.Addr
	// Locals and Remotes, if set, stand in place of Local and Remote. Each has up to four items, in order of preference, and
	// each pair of them is a path. An item of Locals is an address, or the name of a link to take one from and to send by.
	Locals, Remotes []string
	// Roaming learns the peer's addresses from its requests, and so makes Remote optional. It needs Keys.
	Roaming bool
	// VRF names the underlay's VRF. Empty means the default one.
	VRF  string
	Port uint16
	VNI  uint32
	Mode Mode
	// Addresses are assigned to the device.
	Addresses []netip.Prefix
	// Routes are the prefixes to route through the device.
	Routes []netip.Prefix
	// MTU fixes the device's MTU. Zero follows the path, and a udptund peer's if that is smaller.
	MTU int
	// Bridge names an existing bridge for a TAP device to join.
	Bridge string
	// BridgeIsolated keeps Bridge from forwarding between this device and other isolated ports.
	BridgeIsolated bool
	// DisableECN sends every outer header as Not-ECT, for a peer that may not propagate marks.
	DisableECN bool
	// CRCAll puts the CRC on IP payloads too.
	CRCAll bool
	// ProbeAddress is an inner address behind a standard peer that answers echo requests.
	ProbeAddress netip.Addr

	// The rest belongs to the path, so tunnels that share one must agree.

	Encap             Encap
	Peer              Peer
	FlowLabel         FlowLabel
	KeepaliveInterval time.Duration
	// ForceZero sends zero checksums, unproven, to a standard peer that has no ProbeAddress.
	ForceZero bool
	// SourcePorts spreads flows over outer source ports. Unset, flows to a udptund peer spread
	// over ports that probes have proven, and flows to a standard peer leave from Port.
	SourcePorts PortRange
	// FixedSourcePort makes Port the only source. It excludes SourcePorts.
	FixedSourcePort bool
	// DisableReroute only reports failing legs, and leaves their flows on them.
	DisableReroute bool
	// FixedDSCP gives every outer packet the code point DSCP, from 0 to 63. Otherwise data has that of its inner packet.
	FixedDSCP bool
	DSCP      uint8
	// Fwmark marks outer packets, for policy routing.
	Fwmark uint32
	// Keys are shared with a udptund peer. The first signs; either of two verifies.
	Keys []Key
}

// NewSpec returns a Geneve TUN tunnel to a udptund peer, with default settings.
func NewSpec(name, remote string) Spec {
	return Spec{
		Name: name, Remote: remote, Port: 6081, VNI: 1, Mode: ModeTUN,
		Encap: EncapGeneve, Peer: PeerUdptund, FlowLabel: LabelFlow,
		KeepaliveInterval: time.Second,
	}
}

// locals has one empty item if the address is to be chosen.
func (s *Spec) locals() []string {
	switch {
	case len(s.Locals) > 0:
		return s.Locals
	case s.Local.IsValid():
		return []string{s.Local.String()}
	}
	return []string{""}
}

// remotes has one empty item if a roaming peer is only waited for.
func (s *Spec) remotes() []string {
	if len(s.Remotes) > 0 {
		return s.Remotes
	}
	return []string{s.Remote}
}

// Key is a shared secret. It prints and marshals as a placeholder.
type Key struct{ secret *string }

// NewKey wraps a secret, which should hold at least 128 random bits.
func NewKey(secret string) Key { return Key{&secret} }

func (Key) String() string { return "(secret)" }

// Fingerprint is six hex digits that are the same wherever the key is. That is enough to
// tell keys apart, and gives away no more than 24 bits of one.
func (k Key) Fingerprint() string {
	mac := hmac.New(sha256.New, k.bytes())
	mac.Write([]byte("udptund fingerprint"))
	return hex.EncodeToString(mac.Sum(nil)[:3])
}

func (k Key) bytes() []byte {
	if k.secret == nil {
		return nil
	}
	return []byte(*k.secret)
}

func sameKeys(a, b []Key) bool {
	return slices.EqualFunc(a, b, func(x, y Key) bool { return slices.Equal(x.bytes(), y.bytes()) })
}

// PortRange is an inclusive range of UDP ports. The zero value is empty.
type PortRange struct{ First, Last uint16 }

func (r PortRange) String() string {
	if r.First == r.Last {
		return strconv.Itoa(int(r.First))
	}
	return strconv.Itoa(int(r.First)) + "-" + strconv.Itoa(int(r.Last))
}

func (r PortRange) size() int {
	if r.First == 0 {
		return 0
	}
	return int(r.Last) - int(r.First) + 1
}

func listed(ranges []PortRange, port uint16) bool {
	return slices.ContainsFunc(ranges, func(r PortRange) bool { return r.First <= port && port <= r.Last })
}

// Datapath says where plain data moves.
type Datapath string

// The datapaths. DatapathKernel refuses to start where eBPF cannot be loaded.
const (
	DatapathAuto   Datapath = "auto"
	DatapathKernel Datapath = "kernel"
	DatapathSocket Datapath = "socket"
)

// Mode is the kind of device.
type Mode string

// TUN carries IP packets, and TAP Ethernet frames.
const (
	ModeTUN Mode = "tun"
	ModeTAP Mode = "tap"
)

// Encap is the tunnel header.
type Encap string

// Geneve is RFC 8926, and VXLAN RFC 7348.
const (
	EncapGeneve Encap = "geneve"
	EncapVXLAN  Encap = "vxlan"
)

// Peer says what runs at the other end.
type Peer string

// A standard peer gets none of udptund's control messages or options.
const (
	PeerUdptund  Peer = "udptund"
	PeerStandard Peer = "standard"
)

// FlowLabel chooses the outer flow label.
type FlowLabel string

// The sources of the outer flow label.
const (
	LabelFlow      FlowLabel = "flow"      // a keyed hash of the inner 5-tuple
	LabelAddresses FlowLabel = "addresses" // a keyed hash of the inner addresses
	LabelInherit   FlowLabel = "inherit"   // the inner label, else as LabelFlow
	LabelKernel    FlowLabel = "kernel"    // one label that the kernel picks
	LabelOff       FlowLabel = "off"       // zero
)
