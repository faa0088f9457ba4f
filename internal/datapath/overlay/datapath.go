// Package overlay looks after the packets of the kernel's own VXLAN and Geneve devices, with eBPF at the host's links:
//
//	device ── route ── egress: count, label, [reroute], [add a checksum] ── link
//	device ── UDP ──── ingress: filter, count, divert control and ICMPv6 ── link
//
// It decides nothing. Its user says which ports and remote ends there are, and what is to be done for each.
package overlay

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -cc clang-14 -strip llvm-strip-14 -target bpfel -tags linux -type sighting -type report bpf bpf/overlay.c -- -I../tcx/bpf -Wall -Werror -mcpu=v2 -fno-strict-aliasing -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/udptund/udptund/internal/datapath/tcx"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/udpport"
)

// The keys of entry_points. Later releases must keep to them.
const (
	egressKey uint32 = iota
	ingressKey
)

// Datapath is the loaded programs. One goroutine at a time may call its methods, but for those that say otherwise.
type Datapath struct {
	objects bpfObjects
	store   *store.Store
	// entryPoints is the name of that map in the store.
	entryPoints string
	running     bool

	traffic   tcx.Table[bpfCounters]
	remedies  tcx.Table[bpfRemedy]
	addresses map[netip.Addr]bool
	// ports has each Port at its place in the programs' array. Place 0 stays empty.
	ports [maxPorts + 1]*Port

	links     *links
	segmenter *segmenter
	inbox     *inbox
	// Raw sends control messages. Any goroutine may use it.
	Raw *udpport.Raw
}

// Load loads the programs, which label flows with hashKey. Its error says why this host cannot run them.
//
// It adopts the links that s has inherited. A predecessor's programs go on serving those until TakeOver.
func Load(hashKey [16]byte, namespace *tcx.Namespace, s *store.Store) (*Datapath, error) {
	d := &Datapath{store: s, addresses: map[netip.Addr]bool{}}
	adopted, err := d.load(hashKey)
	if err != nil {
		return nil, tcx.ExplainLoadError("an overlay", err)
	}
	d.links = newLinks(d.objects.EntryPoints, s, adopted)
	if err := d.open(); err != nil {
		d.Close()
		return nil, err
	}
	d.segmenter = newSegmenter(&d.objects, namespace, s)
	return d, nil
}

// load reports whether it has adopted a predecessor's table of entry points.
func (d *Datapath) load(hashKey [16]byte) (adopted bool, err error) {
	if err := tcx.Probe(); err != nil {
		return false, err
	}
	spec, err := loadBpf()
	if err != nil {
		return false, err
	}
	if err := tcx.Prepare(spec, hashKey, "traffic"); err != nil {
		return false, err
	}
	for _, it := range d.store.Inherited(store.OverlayTable) {
		table, err := tcx.InheritedMap(it, spec.Maps["entry_points"])
		if err != nil {
			continue
		}
		defer table.Close()
		options := &ebpf.CollectionOptions{MapReplacements: map[string]*ebpf.Map{"entry_points": table}}
		if err := spec.LoadAndAssign(&d.objects, options); err != nil {
			return false, err
		}
		tcx.Claim(d.store, it, d.objects.EntryPoints.FD())
		d.entryPoints = it.Name
		return true, nil
	}
	if err := spec.LoadAndAssign(&d.objects, nil); err != nil {
		return false, err
	}
	d.entryPoints = d.store.Keep(store.OverlayTable, d.objects.EntryPoints.FD())
	return false, nil
}

func (d *Datapath) open() (err error) {
	if err := errors.Join(d.traffic.Open(d.objects.Traffic), d.remedies.Open(d.objects.Remedies)); err != nil {
		return fmt.Errorf("mapping the counters of overlays: %w", err)
	}
	d.Raw, err = udpport.OpenRaw()
	if err != nil {
		return err
	}
	d.inbox, err = newInbox(&d.objects)
	return err
}

// TakeOver puts these programs in force, in the place of a predecessor's, and has h told of what they see. Later calls do nothing.
func (d *Datapath) TakeOver(h Handler) error {
	if d.running {
		return nil
	}
	d.running = true
	d.inbox.start(h)
	table := d.objects.EntryPoints
	if err := errors.Join(table.Put(ingressKey, d.objects.OverlayIngress), table.Put(egressKey, d.objects.OverlayEgress)); err != nil {
		return fmt.Errorf("starting the eBPF programs: %w", err)
	}
	d.segmenter.deleteOthers()
	return nil
}

// SetAddresses names all of the host's IPv6 addresses. Packets of any other are left alone.
func (d *Datapath) SetAddresses(addresses []netip.Addr) error {
	wanted := make(map[netip.Addr]bool, len(addresses))
	var err error
	for _, addr := range addresses {
		wanted[addr] = true
		if !d.addresses[addr] && err == nil {
			err = d.objects.LocalAddresses.Put(addr.As16(), true)
			d.addresses[addr] = err == nil
		}
	}
	for addr := range d.addresses {
		if !wanted[addr] {
			_ = d.objects.LocalAddresses.Delete(addr.As16())
			delete(d.addresses, addr)
		}
	}
	return err
}

// StopReading returns once the Handler is no longer called. It may be called again, and beside the other methods.
func (d *Datapath) StopReading() { d.inbox.close() }

// Close detaches and unloads the programs, unless the Store is being left to a successor. Nothing may still use an End.
func (d *Datapath) Close() {
	d.inbox.close()
	d.links.close()
	d.segmenter.close(d.running)
	d.Raw.Close()
	d.store.Drop(d.entryPoints)
	_ = d.objects.Close()
}
