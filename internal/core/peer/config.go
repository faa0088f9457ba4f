package peer

import (
	"net"
	"net/netip"
	"reflect"

	"github.com/udptund/udptund/internal/core/pool"
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/packet"
)

// Config is a valid tunnel.Spec, with those of the daemon's settings that concern it.
type Config struct {
	// Locals has one empty item if the address is to be chosen, and Remotes if a roaming peer is only waited for.
	Locals, Remotes []string
	VRF             string
	Port            uint16
	VNI             uint32
	Path            pool.Settings

	TAP bool
	// MAC is given to a new TAP device.
	MAC               net.HardwareAddr
	MTU               int
	Addresses, Routes []netip.Prefix
	Bridge            string
	BridgeIsolated    bool
	Offloads          bool

	DisableECN, CRCAll bool
	ProbeAddress       netip.Addr
	ChecksummedLimit   int

	// Description and KeyFingerprints are only for status.
	Description     string
	KeyFingerprints []string

	// Kernel is the kernel path that is to carry the tunnel. NoKernel says why it is nil.
	Kernel   system.Kernel
	NoKernel string
}

func (c Config) equal(other *Config) bool {
	if c.Kernel != other.Kernel {
		return false
	}
	theirs := *other
	theirs.Kernel = nil
	c.Kernel = nil
	return reflect.DeepEqual(c, theirs)
}

func (c *Config) qos() packet.QoS {
	return packet.QoS{FixedDSCP: c.Path.FixedDSCP, DSCP: c.Path.DSCP, NoECN: c.DisableECN}
}

// localQuery asks for an item of Locals.
func (c *Config) localQuery(local string) underlay.Query {
	q := underlay.Query{VRF: c.VRF, Port: c.Port, Mark: c.Path.Mark}
	if addr, err := netip.ParseAddr(local); err == nil {
		q.Local = addr
	} else {
		q.Link = local
	}
	return q
}

// ethernetMTU is assumed of a path until its first link is known.
const ethernetMTU = 1500

// DeviceMTU is what the device may have on a path with an MTU.
func (c *Config) DeviceMTU(pathMTU int) int {
	hasCRC := c.CRCAll || c.TAP && !c.Path.Standard
	fits := pathMTU - encap.Overhead(c.TAP, c.Path.Secrets.Keyed(), hasCRC)
	switch {
	case c.MTU != 0:
		return c.MTU
	case c.Bridge != "":
		return max(fits, ethernetMTU) // what the bridge's other ports are likely to pass
	default:
		return max(fits, packet.MinMTU)
	}
}
