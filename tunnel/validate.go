package tunnel

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/udptund/udptund/internal/wire/packet"
)

// The bounds of a Spec.
const (
	specMaxVNI = 1<<24 - 1
	specMinMTU = packet.MinMTU
	// The largest IPv6 packet, less the outer headers, both options, and Ethernet with two tags.
	specMaxMTU         = 65535 - 56 - 20 - 22
	specMinInterval    = 10 * time.Millisecond
	specMaxInterval    = 5 * time.Minute
	specMaxSourcePorts = 64
	specMaxAddresses   = 4
	specMinKeyLength   = 16
	specMaxDescription = 200
)

// ConfigError is one fault in a Config.
type ConfigError struct {
	// Tunnel is an index into Config.Tunnels, or -1 for a setting that belongs to no tunnel.
	Tunnel int
	// Overlay is an index into Config.Overlays, or -1 for a setting that belongs to no overlay.
	Overlay int
	// Key names the setting as the configuration file spells it, such as probe_address.
	Key string
	// Problem continues a sentence that starts with the setting, and says what to do.
	Problem string

	name      string
	ofOverlay bool
}

func (e *ConfigError) Error() string {
	if e.ofOverlay {
		return fmt.Sprintf("overlay %q: %s %s", e.name, e.Key, e.Problem)
	}
	if e.Tunnel < 0 {
		return e.Key + " " + e.Problem
	}
	return fmt.Sprintf("tunnel %q: %s %s", e.name, e.Key, e.Problem)
}

// Validate reports every fault in c, each as a *ConfigError, joined by errors.Join.
// It judges c alone, and looks at neither the host nor the network.
func (c Config) Validate() error {
	v := validator{
		cfg:     c,
		names:   map[string]int{},
		ports:   map[uint16]int{},
		paths:   map[specPath]int{},
		vnis:    map[specTunnel]int{},
		onPort:  map[specVNI]int{},
		roaming: map[specVNI]int{},
		index:   -1,
	}
	v.checkEndpoint()
	for i, s := range slices.Backward(c.Tunnels) {
		v.names[s.Name] = i
		v.ports[s.Port] = i
		for _, path := range specPathsOf(s) {
			v.paths[path] = i
			v.vnis[path.withVNI(s.VNI)] = i
		}
		v.onPort[specVNI{s.Port, s.VNI}] = i
		if s.Roaming {
			v.roaming[specVNI{s.Port, s.VNI}] = i
		}
	}
	for i, s := range c.Tunnels {
		v.index = i
		v.checkDevice(s)
		v.checkOuterAddresses(s)
		v.checkInnerAddresses(s)
		v.checkVRF(s)
		v.checkRoutes(s)
		v.checkWire(s)
		v.checkPeer(s)
		v.checkSourcePorts(s)
		v.checkSharedPaths(s)
		v.checkRoaming(s)
	}
	v.checkOverlays()
	return errors.Join(v.errs...)
}

// validator's maps give the first tunnel that has each name, port, path and VNI.
type validator struct {
	cfg   Config
	names map[string]int
	ports map[uint16]int
	paths map[specPath]int
	vnis  map[specTunnel]int
	// onPort gives the first tunnel with each VNI on a port, and roaming the first such that roams.
	onPort, roaming map[specVNI]int
	index           int
	errs            []error
}

func (v *validator) reject(key, format string, args ...any) {
	err := &ConfigError{Tunnel: v.index, Overlay: -1, Key: key, Problem: fmt.Sprintf(format, args...)}
	if v.index >= 0 {
		err.name = v.cfg.Tunnels[v.index].Name
	}
	v.errs = append(v.errs, err)
}

func requireOneOf[T ~string](v *validator, key string, value T, allowed ...T) {
	if !slices.Contains(allowed, value) {
		v.reject(key, "is not known; use one of %q", allowed)
	}
}

func (v *validator) checkEndpoint() {
	if v.cfg.Datapath != "" {
		requireOneOf(v, "datapath", v.cfg.Datapath, DatapathAuto, DatapathKernel, DatapathSocket)
	}
	v.checkPortRanges("send_ports", v.cfg.SendZeroPorts...)
	v.checkPortRanges("receive_ports", v.cfg.ReceiveZeroPorts...)
	if v.cfg.ChecksummedLimit < 0 {
		v.reject("checksummed_limit", "is negative; give packets per second, or 0 for no limit")
	}
}

func (v *validator) checkPortRanges(key string, ranges ...PortRange) bool {
	for _, r := range ranges {
		if r.First == 0 || r.Last < r.First {
			v.reject(key, "holds %v; ports run from 1 to 65535, and a range from low to high", r)
			return false
		}
	}
	return true
}

func (v *validator) checkDevice(s Spec) {
	if problem := deviceNameProblem(s.Name); problem != "" {
		v.reject("name", "%s", problem)
	} else if first := v.names[s.Name]; first != v.index {
		v.reject("name", "is taken by tunnel number %d; give each tunnel a device of its own", first+1)
	}
	if problem := descriptionProblem(s.Description); problem != "" {
		v.reject("description", "%s", problem)
	}
	requireOneOf(v, "mode", s.Mode, ModeTUN, ModeTAP)
	if s.MTU != 0 && (s.MTU < specMinMTU || s.MTU > specMaxMTU) {
		v.reject("mtu", "is out of range; use %d to %d, or leave it out to follow the path", specMinMTU, specMaxMTU)
	}
	if s.Bridge == "" {
		if s.BridgeIsolated {
			v.reject("bridge_isolated", "needs a bridge; set bridge, or remove it")
		}
		return
	}
	_, isTunnel := v.names[s.Bridge]
	switch problem := deviceNameProblem(s.Bridge); {
	case problem != "":
		v.reject("bridge", "%s", problem)
	case isTunnel:
		v.reject("bridge", "is a tunnel; name a bridge, as made by `ip link add br0 type bridge`")
	case s.Mode == ModeTUN:
		v.reject("bridge", `needs Ethernet frames; set mode = "tap"`)
	}
}

func descriptionProblem(description string) string {
	switch {
	case utf8.RuneCountInString(description) > specMaxDescription:
		return fmt.Sprintf("is too long; use at most %d characters", specMaxDescription)
	case !utf8.ValidString(description) || strings.ContainsFunc(description, unicode.IsControl):
		return "is not one line of text; leave out line breaks, tabs and other control characters"
	}
	return ""
}

func (v *validator) checkWire(s Spec) {
	requireOneOf(v, "encap", s.Encap, EncapGeneve, EncapVXLAN)
	requireOneOf(v, "flow_label", s.FlowLabel, LabelFlow, LabelAddresses, LabelInherit, LabelKernel, LabelOff)
	if s.Encap == EncapVXLAN && s.Mode == ModeTUN {
		v.reject("mode", `cannot be used with VXLAN, which carries only Ethernet; set mode = "tap" or encap = "geneve"`)
	}
	if s.Encap == EncapVXLAN && s.Peer == PeerUdptund {
		v.reject("peer", `cannot be used with VXLAN, which has no control messages; set peer = "standard" or encap = "geneve"`)
	}
	if s.VNI > specMaxVNI {
		v.reject("vni", "is out of range; use 0 to %d", specMaxVNI)
	}
	if s.DSCP >= packet.CodePoints {
		v.reject("dscp", `is out of range; use 0 to 63, or "inherit"`)
	}
	if s.KeepaliveInterval < specMinInterval || s.KeepaliveInterval > specMaxInterval {
		v.reject("keepalive_interval", `is out of range; use "10ms" to "5m"`)
	}
	if first := v.cfg.Tunnels[v.ports[s.Port]]; s.Port == 0 {
		v.reject("port", "is out of range; use 1 to 65535")
	} else if first.Encap != s.Encap {
		v.reject("port", "already carries %q for tunnel %q; give each encapsulation a port of its own", first.Encap, first.Name)
	}
}

func (v *validator) checkPeer(s Spec) {
	requireOneOf(v, "peer", s.Peer, PeerUdptund, PeerStandard)
	switch s.Peer {
	case PeerUdptund:
		if s.ProbeAddress.IsValid() {
			v.reject("probe_address", `is only for peer = "standard"; remove it, since a udptund peer answers keepalives itself`)
		}
		if s.ForceZero {
			v.reject("force_zero_checksum", `is only for peer = "standard"; remove it, since the path to a udptund peer is validated`)
		}
		v.checkKeys(s.Keys)
	case PeerStandard:
		if s.CRCAll {
			v.reject("crc", "needs a udptund peer; remove it, since a standard peer drops packets that carry the CRC option")
		}
		if len(s.Keys) > 0 {
			v.reject("key_file", "needs a udptund peer; remove it, since a standard peer drops packets that carry the key's tag")
		}
		if s.ForceZero && s.ProbeAddress.IsValid() {
			v.reject("force_zero_checksum", "contradicts probe_address, which validates the path; remove one of the two")
		} else if s.ForceZero && !listed(v.cfg.SendZeroPorts, s.Port) {
			v.reject("force_zero_checksum", "needs port %d in send_ports; add it under [zero_checksum]", s.Port)
		}
	}
}

func (v *validator) checkKeys(keys []Key) {
	if len(keys) > 2 {
		v.reject("key_file", "holds %d keys; keep one, or two while changing keys", len(keys))
	}
	if slices.ContainsFunc(keys, func(k Key) bool { return utf8.RuneCount(k.bytes()) < specMinKeyLength }) {
		v.reject("key_file", "holds a key of fewer than %d characters; make one with `udptund key new FILE`", specMinKeyLength)
	}
}

func (v *validator) checkSourcePorts(s Spec) {
	r := s.SourcePorts
	if r == (PortRange{}) {
		return
	}
	valid := v.checkPortRanges("source_ports", r)
	if !valid {
		return
	}
	if s.FixedSourcePort {
		v.reject("source_ports", "is both fixed and a range; choose one")
		return
	}
	if r.size() > specMaxSourcePorts {
		v.reject("source_ports", "spans %d ports; use at most %d, since each takes sockets", r.size(), specMaxSourcePorts)
		return
	}
	for port := int(r.First); port <= int(r.Last); port++ {
		if i, taken := v.ports[uint16(port)]; taken {
			v.reject("source_ports", "includes %d, the port of tunnel %q; choose another range", port, v.cfg.Tunnels[i].Name)
			return
		}
	}
}
