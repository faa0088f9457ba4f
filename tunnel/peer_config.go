package tunnel

import (
	"crypto/sha256"
	"fmt"
	"net"

	"github.com/udptund/udptund/internal/core/peer"
	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

// peerConfig returns all that one tunnel needs to know of a valid Config.
func peerConfig(cfg *Config, s *Spec, kernel kernelPath, machine string) *peer.Config {
	c := &peer.Config{
		Locals: s.locals(), Remotes: s.remotes(), VRF: s.VRF, Port: s.Port, VNI: s.VNI, Path: pathSettings(cfg, s),
		TAP: s.Mode == ModeTAP, MAC: stableMAC(machine, s), MTU: s.MTU, Addresses: s.Addresses, Routes: s.Routes,
		Bridge: s.Bridge, BridgeIsolated: s.BridgeIsolated, Offloads: !cfg.DisableOffloads,
		DisableECN: s.DisableECN, CRCAll: s.CRCAll, ProbeAddress: s.ProbeAddress, ChecksummedLimit: cfg.ChecksummedLimit,
		Description: s.Description,
	}
	for _, key := range s.Keys {
		c.KeyFingerprints = append(c.KeyFingerprints, key.Fingerprint())
	}
	kernel = kernel.forPort(cfg, s.Port)
	c.Kernel = kernel.Kernel
	if kernel.absence != nil {
		c.NoKernel = kernel.absence.Error()
	}
	return c
}

var labelModes = map[FlowLabel]flowlabel.Mode{
	LabelFlow:      flowlabel.Flow,
	LabelAddresses: flowlabel.Addresses,
	LabelInherit:   flowlabel.Inherit,
	LabelKernel:    flowlabel.Fixed,
	LabelOff:       flowlabel.Fixed,
}

func pathSettings(cfg *Config, s *Spec) pool.Settings {
	settings := pool.Settings{
		Port: s.Port, Standard: s.Peer == PeerStandard, Roaming: s.Roaming, Interval: s.KeepaliveInterval,
		SendZero: listed(cfg.SendZeroPorts, s.Port), ReceiveZero: listed(cfg.ReceiveZeroPorts, s.Port), ForceZero: s.ForceZero,
		LabelMode: labelModes[s.FlowLabel], KernelLabel: s.FlowLabel == LabelKernel,
		SourcePorts: pool.PortRange(s.SourcePorts), FixedSourcePort: s.FixedSourcePort, DisableReroute: s.DisableReroute,
		FixedDSCP: s.FixedDSCP, DSCP: s.DSCP, Mark: s.Fwmark,
	}
	if s.Encap == EncapVXLAN {
		settings.Format = encap.VXLAN
	}
	for i, key := range s.Keys {
		settings.Secrets[i] = string(key.bytes())
	}
	return settings
}

// stableMAC differs between the two ends, which have different remotes, and survives a restart.
func stableMAC(machine string, s *Spec) net.HardwareAddr {
	const localBit = 0x02
	const groupBit = 0x01
	sum := sha256.Sum256(fmt.Appendf(nil, "udptund MAC %q %q %q %v %d %v", machine, s.Name, s.remotes()[0], s.Local, s.VNI, s.Addresses))
	sum[0] = sum[0]&^groupBit | localBit
	return sum[:6]
}
