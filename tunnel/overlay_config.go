package tunnel

import (
	"cmp"
	"net/netip"

	"github.com/udptund/udptund/internal/core/overlay"
	"github.com/udptund/udptund/internal/wire/encap"
)

// maxOverlayPeers is how many peers an Endpoint looks after, in all its overlays together.
const maxOverlayPeers = 16000

// OverlaySpec names a UDP port of the kernel's own VXLAN or Geneve devices, for the Endpoint to look after.
// It covers every device on that port, whoever makes it and whenever.
type OverlaySpec struct {
	Name string
	// Description is as in Spec.
	Description string
	Port        uint16
	// Encap, if empty, is EncapGeneve on port 6081 and EncapVXLAN on any other.
	Encap Encap
	// Peers holds the outer addresses of all other ends. Packets to the port from anywhere else are dropped.
	Peers []netip.Prefix
	// MaxPeers limits the peers that are looked after. The packets of any more pass untouched. Zero means 16,000.
	MaxPeers int
}

func (s *OverlaySpec) encap() Encap {
	const genevePort = 6081
	if s.Port == genevePort {
		return cmp.Or(s.Encap, EncapGeneve)
	}
	return cmp.Or(s.Encap, EncapVXLAN)
}

func overlayConfigs(specs []OverlaySpec) []overlay.Config {
	configs := make([]overlay.Config, len(specs))
	for i := range specs {
		s := &specs[i]
		configs[i] = overlay.Config{
			Name: s.Name, Description: s.Description, Port: s.Port, Format: encap.Geneve, Peers: s.Peers, MaxPeers: cmp.Or(s.MaxPeers, maxOverlayPeers),
		}
		if s.encap() == EncapVXLAN {
			configs[i].Format = encap.VXLAN
		}
	}
	return configs
}
