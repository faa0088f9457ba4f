package tunnel

import (
	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/fastpath"
	"github.com/udptund/udptund/internal/packet"
)

// circuit is a tunnel joined to a path: all that a worker needs to move its packets.
// It is replaced, never changed.
type circuit struct {
	*tunnelTotals
	owner    *tunnel
	path     *path
	setup    *pathSetup
	device   *device.Device
	datapath *fastpath.Datapath

	vni         uint32
	tap, crcAll bool
	mac         [6]byte
	// overhead is what the path MTU loses to headers, with the largest options.
	overhead int

	sendTag     uint64
	receiveTags [2]uint64
}

func overhead(spec *Spec) int {
	n := encap.OuterLen + encap.BaseLen
	if len(spec.Keys) > 0 {
		n += encap.TagLen
	}
	if spec.CRCAll || spec.Mode == ModeTAP && spec.Peer == PeerUdptund {
		n += encap.CRCLen
	}
	if spec.Mode == ModeTAP {
		n += packet.EthernetLen
	}
	return n
}

// protocol returns the Geneve protocol type of an inner packet.
func (c *circuit) protocol(l packet.Layout) uint16 {
	if c.tap {
		return encap.ProtoEthernet
	}
	return l.EtherType
}

func (c *circuit) drop(cause dropCause) { c.drops[cause].Add(1) }

// dropDamaged also keeps the count that tells the peer when its zero checksums let damage through.
func (c *circuit) dropDamaged(cause dropCause, zero bool) {
	c.drop(cause)
	if zero {
		c.path.damaged.Add(1)
	}
}
