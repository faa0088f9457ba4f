package fake

import (
	"errors"
	"net/netip"

	"github.com/udptund/udptund/internal/datapath/overlay"
	"github.com/udptund/udptund/internal/host/underlay"
)

// A simulated host has no kernel tunnels, so an overlay on it is inactive.

var errNoOverlays = errors.New("a simulated host has no eBPF")

// LoadOverlays always fails.
func (hostSystem) LoadOverlays() (*overlay.Datapath, error) { return nil, errNoOverlays }

// DropInheritedSegmenter has none to drop.
func (hostSystem) DropInheritedSegmenter() {}

func (view) Links() ([]underlay.Link, error)                      { return nil, nil }
func (view) MovedTunnels() []underlay.Link                        { return nil }
func (view) IPv6Addresses() []netip.Addr                          { return nil }
func (view) IPsecCoversPort(uint16, []netip.Prefix) (bool, error) { return false, nil }
func (view) ForgetRouteMTU(underlay.Flow)                         {}

func (view) Route(underlay.Flow) (underlay.NextHop, error) {
	return underlay.NextHop{}, errNoOverlays
}
