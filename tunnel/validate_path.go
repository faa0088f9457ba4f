package tunnel

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/udptund/udptund/internal/host/underlay"
)

// specPath identifies a path as configured, before any address is resolved.
type specPath struct {
	local, remote, vrf string
	port, remotePort   uint16
}

// specTunnel is what tells one tunnel's data from another's.
type specTunnel struct {
	path specPath
	vni  uint32
}

// withVNI leaves out the remote port, since data is admitted from any.
func (p specPath) withVNI(vni uint32) specTunnel {
	p.remotePort = 0
	return specTunnel{p, vni}
}

type specVNI struct {
	port uint16
	vni  uint32
}

// canonicalRemote gives the spellings of one address or host name one form. It leaves out any port.
func canonicalRemote(remote string) string {
	remote, _ = underlay.SplitRemote(remote)
	if addr, err := netip.ParseAddr(remote); err == nil {
		return addr.String()
	}
	return strings.ToLower(strings.TrimSuffix(remote, "."))
}

func canonicalLocal(local string) string {
	if addr, err := netip.ParseAddr(local); err == nil {
		return addr.String()
	}
	return local
}

func specPathsOf(s Spec) (paths []specPath) {
	for _, local := range s.locals() {
		for _, remote := range s.remotes() {
			if remote != "" && s.Port != 0 {
				_, remotePort := underlay.SplitRemote(remote)
				paths = append(paths, specPath{
					local: canonicalLocal(local), remote: canonicalRemote(remote), vrf: s.VRF, port: s.Port, remotePort: cmp.Or(remotePort, s.Port),
				})
			}
		}
	}
	return paths
}

func (v *validator) checkSharedPaths(s Spec) {
	before := len(v.errs)
	for _, path := range specPathsOf(s) {
		if i := v.vnis[path.withVNI(s.VNI)]; i != v.index {
			v.reject("vni", "is taken by tunnel %q, which has the same addresses and port; choose another VNI", v.cfg.Tunnels[i].Name)
		}
		// The rule of one encapsulation per port already covers encap.
		first := v.cfg.Tunnels[v.paths[path]]
		for _, key := range differingPathKeys(&s, &first) {
			v.reject(key, "differs from that of tunnel %q, which has the same addresses and port; make them equal, or use another port", first.Name)
		}
		if len(v.errs) > before {
			return // The other paths would say the same.
		}
	}
}

func (v *validator) checkRoaming(s Spec) {
	switch {
	case s.Roaming && s.Peer != PeerUdptund:
		v.reject("roaming", "needs a udptund peer, since a standard one cannot answer a challenge; remove it")
	case s.Roaming && len(s.Keys) == 0:
		v.reject("roaming", "needs key_file, or anyone could claim to be the peer; make a key with `udptund key new FILE`")
	}
	other, roams := v.roaming[specVNI{s.Port, s.VNI}]
	if s.Roaming {
		other = v.onPort[specVNI{s.Port, s.VNI}]
	}
	if roams && other < v.index {
		v.reject("vni", "is taken by tunnel %q on the same port; a roaming peer is known by its VNI, so give each its own", v.cfg.Tunnels[other].Name)
	}
}

// differingPathKeys names the settings, encap apart, that keep two tunnels from sharing a path.
func differingPathKeys(a, b *Spec) (keys []string) {
	agree := func(key string, same bool) {
		if !same {
			keys = append(keys, key)
		}
	}
	agree("peer", a.Peer == b.Peer)
	agree("flow_label", a.FlowLabel == b.FlowLabel)
	agree("keepalive_interval", a.KeepaliveInterval == b.KeepaliveInterval)
	agree("force_zero_checksum", a.ForceZero == b.ForceZero)
	agree("source_ports", a.SourcePorts == b.SourcePorts && a.FixedSourcePort == b.FixedSourcePort)
	agree("reroute", a.DisableReroute == b.DisableReroute)
	agree("dscp", a.FixedDSCP == b.FixedDSCP && a.DSCP == b.DSCP)
	agree("roaming", a.Roaming == b.Roaming)
	agree("fwmark", a.Fwmark == b.Fwmark)
	agree("key_file", sameKeys(a.Keys, b.Keys))
	return keys
}
