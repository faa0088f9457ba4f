package system

import (
	"errors"
	"fmt"

	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/record"
)

func (s *linux) discard(it store.Item, cause error) {
	s.Log.Warn("an inherited descriptor is discarded, and its part starts afresh", "name", it.Name, "cause", cause)
	s.Store.Discard(it)
}

func (s *linux) AdoptPorts(saved []record.Port) map[PortKey]Port {
	labels := map[PortKey]uint32{}
	for _, p := range saved {
		labels[PortKey(p.Endpoint)] = p.KernelLabel
	}
	ports := map[PortKey]Port{}
	for _, found := range udpport.Inspect(s.Store.Inherited(store.Socket), s.discard) {
		key := PortKey{Local: found.Local, Scope: found.Scope, VRF: found.VRF}
		ports[key] = s.newPort(found.Adopt(s.portOptions(key), labels[key]))
	}
	return ports
}

func (s *linux) AdoptDevices(saved []record.Tunnel, options func(name string) device.Options) (adopted []AdoptedDevice) {
	items := s.Store.Inherited(store.Device)
	if len(items) == 0 {
		return nil
	}
	byDescriptor := map[string]record.Tunnel{}
	for _, t := range saved {
		byDescriptor[t.Descriptor] = t
	}
	host := s.watcher.View()
	routes := s.routesByLink()
	drops := s.QueueDrops()
	names := map[string]bool{}
	for _, it := range items {
		found, err := device.Inspect(it)
		if err != nil {
			s.discard(it, err)
			continue
		}
		was, recorded := byDescriptor[it.Name]
		if !recorded {
			was = record.Tunnel{Name: found.Name, QueueDrops: drops[found.Name]}
		}
		link, err := locate(host, found, was.Index)
		if err == nil && names[was.Name] {
			err = fmt.Errorf("there is another device for the tunnel %s", was.Name)
		}
		if err != nil {
			s.discard(it, err)
			continue
		}
		names[was.Name] = true
		applied := device.Applied{Addresses: was.Addresses, Routes: routes[link.Index], Bridged: was.Bridge != ""}
		opened := found.Adopt(s.complete(options(was.Name)), link, applied)
		adopted = append(adopted, AdoptedDevice{Device: linuxDevice{opened, s.workers}, TAP: found.TAP, Link: link, Saved: was})
	}
	return adopted
}

func (s *linux) routesByLink() map[int][]underlay.LinkRoute {
	routes := map[int][]underlay.LinkRoute{}
	installed, _ := s.watcher.InstalledRoutes() // If that fails, only routes that are no longer wanted are left behind.
	for r := range installed {
		routes[r.Link] = append(routes[r.Link], r)
	}
	return routes
}

// locate finds an inherited device's link. One that is in another namespace cannot be asked about, and had index here.
func locate(host *underlay.View, found *device.Inherited, index int) (underlay.Link, error) {
	if found.Moved && index != 0 {
		return underlay.Link{Index: index}, nil
	}
	link, exists := host.LinkAt(index)
	if !exists || link.Name != found.Name {
		link, exists = host.LinkNamed(found.Name)
	}
	if !exists || found.Moved {
		return link, errors.New("its device is not in this network namespace")
	}
	return link, nil
}
