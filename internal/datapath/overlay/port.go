package overlay

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/udptund/udptund/internal/wire/encap"
)

// These are SOURCE_PORTS and MAX_PORTS in bpf/state.h.
const (
	SourcePortCount = 64
	maxPorts        = 64
)

// PortSettings are compared with ==.
type PortSettings struct {
	Format encap.Format
	// RefusesZero says that the kernel's socket does, so that such packets count as dropped.
	RefusesZero bool
	// Full leaves the packets of remote ends that have no End untouched.
	Full bool
	// SourcePorts are those that the entropies of a reroute pick from.
	SourcePorts [SourcePortCount]uint16
}

// Port is the UDP port of one overlay.
type Port struct {
	meter
	number, place uint32
	peers         []netip.Prefix
	settings      *PortSettings
}

// AddPort returns a Port whose packets are left alone until Set. Its counters are of those that belong to no End.
func (d *Datapath) AddPort(number uint16) (*Port, error) {
	place := 1 + slices.Index(d.ports[1:], nil)
	if place == 0 {
		return nil, fmt.Errorf("there are %d overlays already", maxPorts)
	}
	slot, err := d.traffic.Take()
	if err != nil {
		return nil, err
	}
	d.ports[place] = &Port{meter: meter{d, slot}, number: uint32(number), place: uint32(place)}
	return d.ports[place], nil
}

// Set puts settings in force, and the prefixes outside which packets are dropped. It costs little if they are the same.
func (p *Port) Set(settings PortSettings, peers []netip.Prefix) error {
	if !slices.Equal(peers, p.peers) {
		if err := p.setPeers(peers); err != nil {
			return err
		}
	}
	if p.settings != nil && *p.settings == settings {
		return nil
	}
	err := p.d.objects.Ports.Put(p.place, bpfPort{
		Slot: p.slot, Geneve: settings.Format == encap.Geneve, RefusesZero: settings.RefusesZero, Full: settings.Full, SourcePorts: settings.SourcePorts,
	})
	if err == nil {
		err = p.d.objects.PortPlaces.Put(p.number, p.place)
	}
	if err == nil {
		p.settings = &settings
	}
	return err
}

// setPeers adds before it removes, so that no peer is outside for a moment.
func (p *Port) setPeers(peers []netip.Prefix) (err error) {
	table := p.d.objects.PeerPrefixes
	wanted := map[bpfPrefix]bool{}
	for _, prefix := range peers {
		wanted[p.key(prefix)] = true
		err = errors.Join(err, table.Put(p.key(prefix), true))
	}
	if err != nil {
		return err
	}
	for _, prefix := range p.peers {
		if !wanted[p.key(prefix)] {
			_ = table.Delete(p.key(prefix))
		}
	}
	p.peers = peers
	return nil
}

func (p *Port) key(prefix netip.Prefix) bpfPrefix {
	const portBits = 32
	return bpfPrefix{Length: uint32(portBits + prefix.Bits()), Port: p.number, Address: words(prefix.Masked().Addr())}
}

// Close leaves the port's packets alone again.
func (p *Port) Close() {
	_ = p.d.objects.PortPlaces.Put(p.number, uint32(0))
	p.d.ports[p.place] = nil
	_ = p.setPeers(nil)
	p.d.traffic.Release(p.slot)
}

// words returns an address as the programs declare it.
func words(addr netip.Addr) (w [4]uint32) {
	*(*[16]byte)(unsafe.Pointer(&w)) = addr.As16()
	return w
}

func addressOf(w [4]uint32) netip.Addr { return netip.AddrFrom16(*(*[16]byte)(unsafe.Pointer(&w))) }
