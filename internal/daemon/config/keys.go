package config

import (
	"fmt"
	"math"
	"net/netip"
	"reflect"
	"strings"
	"time"

	"github.com/udptund/udptund/tunnel"
)

// key is one setting of a T: how to read it from TOML, and how to show it again.
type key[T any] struct {
	name string
	read func(into *T, value any) error
	// show returns nil for an optional setting that is not set.
	show func(from *T) any
}

// entry is one [[tunnel]].
type entry struct {
	tunnel.Spec
	keyFile string
}

var daemonKeys = []key[File]{
	field("control_socket", filePath, func(f *File) *string { return &f.socket }),
	field("datapath", choice(tunnel.DatapathAuto, tunnel.DatapathKernel, tunnel.DatapathSocket),
		func(f *File) *tunnel.Datapath { return &f.Endpoint.Datapath }),
	toggle("offloads", boolean, true, false, func(f *File) *bool { return &f.Endpoint.DisableOffloads }),
	field("log_level", choice("trace", "debug", "info", "warn", "error"), func(f *File) *string { return &f.Daemon.LogLevel }),
	field("log_format", choice("text", "json"), func(f *File) *string { return &f.Daemon.LogFormat }),
	optional("metrics_listen", listenAddress, func(f *File) *string { return &f.Daemon.MetricsListen }),
	field("metrics_peers", number[int](0, math.MaxInt32), func(f *File) *int { return &f.Daemon.MetricsPeers }),
}

var zeroChecksumKeys = []key[File]{
	field("send_ports", portList, func(f *File) *[]tunnel.PortRange { return &f.Endpoint.SendZeroPorts }),
	field("receive_ports", portList, func(f *File) *[]tunnel.PortRange { return &f.Endpoint.ReceiveZeroPorts }),
	optional("checksummed_limit", number[int](0, math.MaxInt32), func(f *File) *int { return &f.Endpoint.ChecksummedLimit }),
}

var tunnelKeys = []key[entry]{
	field("name", text, func(e *entry) *string { return &e.Name }),
	optional("description", prose, func(e *entry) *string { return &e.Description }),
	{name: "remote", read: readRemote, show: showRemote},
	{name: "local", read: readLocal, show: showLocal},
	optional("roaming", boolean, func(e *entry) *bool { return &e.Roaming }),
	optional("vrf", text, func(e *entry) *string { return &e.VRF }),
	field("port", number[uint16](1, math.MaxUint16), func(e *entry) *uint16 { return &e.Port }),
	field("vni", number[uint32](0, 1<<24-1), func(e *entry) *uint32 { return &e.VNI }),
	field("mode", choice(tunnel.ModeTUN, tunnel.ModeTAP), func(e *entry) *tunnel.Mode { return &e.Mode }),
	field("encap", choice(tunnel.EncapGeneve, tunnel.EncapVXLAN), func(e *entry) *tunnel.Encap { return &e.Encap }),
	field("peer", choice(tunnel.PeerUdptund, tunnel.PeerStandard), func(e *entry) *tunnel.Peer { return &e.Peer }),
	optional("addresses", prefixList, func(e *entry) *[]netip.Prefix { return &e.Addresses }),
	optional("routes", prefixList, func(e *entry) *[]netip.Prefix { return &e.Routes }),
	optional("mtu", mtu, func(e *entry) *int { return &e.MTU }),
	optional("bridge", text, func(e *entry) *string { return &e.Bridge }),
	optional("bridge_isolated", boolean, func(e *entry) *bool { return &e.BridgeIsolated }),
	toggle("ecn", choice("on", "off"), "on", "off", func(e *entry) *bool { return &e.DisableECN }),
	{name: "dscp", read: readDSCP, show: showDSCP},
	toggle("crc", choice("non-ip", "all"), "non-ip", "all", func(e *entry) *bool { return &e.CRCAll }),
	field("flow_label", choice(tunnel.LabelFlow, tunnel.LabelAddresses, tunnel.LabelInherit, tunnel.LabelKernel, tunnel.LabelOff),
		func(e *entry) *tunnel.FlowLabel { return &e.FlowLabel }),
	field("keepalive_interval", duration, func(e *entry) *time.Duration { return &e.KeepaliveInterval }),
	optional("probe_address", address, func(e *entry) *netip.Addr { return &e.ProbeAddress }),
	optional("force_zero_checksum", boolean, func(e *entry) *bool { return &e.ForceZero }),
	{name: "source_ports", read: readSourcePorts, show: showSourcePorts},
	toggle("reroute", boolean, true, false, func(e *entry) *bool { return &e.DisableReroute }),
	optional("fwmark", number[uint32](0, math.MaxUint32), func(e *entry) *uint32 { return &e.Fwmark }),
	optional("key_file", filePath, func(e *entry) *string { return &e.keyFile }),
}

var overlayKeys = []key[tunnel.OverlaySpec]{
	field("name", text, func(o *tunnel.OverlaySpec) *string { return &o.Name }),
	optional("description", prose, func(o *tunnel.OverlaySpec) *string { return &o.Description }),
	field("port", number[uint16](1, math.MaxUint16), func(o *tunnel.OverlaySpec) *uint16 { return &o.Port }),
	field("encap", choice(tunnel.EncapGeneve, tunnel.EncapVXLAN), func(o *tunnel.OverlaySpec) *tunnel.Encap { return &o.Encap }),
	field("peers", peerList, func(o *tunnel.OverlaySpec) *[]netip.Prefix { return &o.Peers }),
	field("max_peers", number[int](1, maxOverlayPeers), func(o *tunnel.OverlaySpec) *int { return &o.MaxPeers }),
}

// field is a key that always has a value. A rejected value replaces the default too, so
// that other keys are not blamed for disagreeing with a default that was never meant.
func field[T, V any](name string, parse func(any) (V, error), at func(*T) *V) key[T] {
	return key[T]{
		name: name,
		read: func(into *T, value any) (err error) {
			*at(into), err = parse(value)
			return err
		},
		show: func(from *T) any { return *at(from) },
	}
}

// optional is a key whose zero value means that it is not set.
func optional[T, V any](name string, parse func(any) (V, error), at func(*T) *V) key[T] {
	k := field(name, parse, at)
	k.show = func(from *T) any {
		if reflect.ValueOf(at(from)).Elem().IsZero() {
			return nil
		}
		return *at(from)
	}
	return k
}

// toggle is a key whose two values stand for false and true.
func toggle[T any, V comparable](name string, parse func(any) (V, error), off, on V, at func(*T) *bool) key[T] {
	return key[T]{
		name: name,
		read: func(into *T, value any) error {
			v, err := parse(value)
			*at(into) = v == on && err == nil
			return err
		},
		show: func(from *T) any {
			if *at(from) {
				return on
			}
			return off
		},
	}
}

func keyNames[T any](keys []key[T]) []string {
	names := make([]string, len(keys))
	for i, k := range keys {
		names[i] = k.name
	}
	return names
}

func readKeys[T any](t *table, keys []key[T], into *T) {
	for _, k := range keys {
		if s, ok := t.settings[k.name]; ok && !s.rejected {
			if err := k.read(into, s.value); err != nil {
				t.reject(k.name, err.Error())
			}
		}
	}
}

func writeKeys[T any](b *strings.Builder, header string, keys []key[T], from *T) {
	fmt.Fprintln(b, header)
	for _, k := range keys {
		if value := k.show(from); value != nil {
			fmt.Fprintf(b, "%s = %s\n", k.name, literal(value))
		}
	}
}

func (e *entry) value(name string) any {
	for _, k := range tunnelKeys {
		if k.name == name {
			return k.show(e)
		}
	}
	return nil
}
