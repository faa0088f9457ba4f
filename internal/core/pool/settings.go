package pool

import (
	"time"

	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

// Settings are what the tunnels on one path must agree on. They are compared with ==.
type Settings struct {
	// Port is the configured one, which keys are bound to.
	Port   uint16
	Format encap.Format
	// Standard says that the peer is not udptund, and Roaming that it may move.
	Standard, Roaming bool
	Interval          time.Duration

	SendZero, ReceiveZero, ForceZero bool
	// KernelLabel has the Fixed mode send the label that the kernel picks, in place of none.
	LabelMode   flowlabel.Mode
	KernelLabel bool
	// SourcePorts, if set, take the place of the tunnel port and the automatic ones.
	SourcePorts     PortRange
	FixedSourcePort bool
	DisableReroute  bool
	FixedDSCP       bool
	DSCP            uint8
	Mark            uint32
	Secrets         Secrets
}

// Secrets are up to two shared keys. The first signs.
type Secrets [2]string

// List returns those that are set.
func (s Secrets) List() (list [][]byte) {
	for _, secret := range s {
		if secret != "" {
			list = append(list, []byte(secret))
		}
	}
	return list
}

// Keyed reports whether there is a key.
func (s Secrets) Keyed() bool { return s[0] != "" }

// PortRange is an inclusive range of UDP ports. The zero value is empty.
type PortRange struct{ First, Last uint16 }

func (r PortRange) numbers() (ports []uint16) {
	for port := int(r.First); r.First != 0 && port <= int(r.Last); port++ {
		ports = append(ports, uint16(port))
	}
	return ports
}
