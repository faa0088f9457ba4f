// Package underlay answers questions about the host's own network: which address and link
// lead to a peer, what a name resolves to, and when any of that may have changed.
package underlay

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Host is one look at the host. It remembers its answers, so take a new one after a change.
type Host struct {
	handle *netlink.Handle
	// holders lists the links that have each address, and prefixes the addresses of each link.
	holders  map[netip.Addr][]holder
	prefixes map[int][]netip.Prefix
	links    map[string]*netlink.LinkAttrs
	routes   map[Query]answer
}

type holder struct{ link, flags int }

// Look reads the host's addresses. Close the Host after use.
func Look() (*Host, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("netlink: %w", err)
	}
	// An interrupted dump may lack addresses that exist, which would stop working tunnels.
	list, err := handle.AddrList(nil, netlink.FAMILY_ALL)
	for tries := 0; errors.Is(err, netlink.ErrDumpInterrupted) && tries < 10; tries++ {
		list, err = handle.AddrList(nil, netlink.FAMILY_ALL)
	}
	if err != nil {
		handle.Close()
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	h := &Host{
		handle: handle, holders: map[netip.Addr][]holder{}, prefixes: map[int][]netip.Prefix{},
		links: map[string]*netlink.LinkAttrs{}, routes: map[Query]answer{},
	}
	for _, a := range list {
		addr, _ := netip.AddrFromSlice(a.IP)
		bits, _ := a.Mask.Size()
		h.holders[addr.Unmap()] = append(h.holders[addr.Unmap()], holder{a.LinkIndex, a.Flags})
		h.prefixes[a.LinkIndex] = append(h.prefixes[a.LinkIndex], netip.PrefixFrom(addr.Unmap(), bits))
	}
	return h, nil
}

// Close releases the netlink socket.
func (h *Host) Close() { h.handle.Close() }

// Addresses returns the addresses of a link.
func (h *Host) Addresses(link int) []netip.Prefix { return h.prefixes[link] }

// Link finds a link by name, or by index in decimal as a zone may give it. It returns nil if there is none.
func (h *Host) Link(name string) *netlink.LinkAttrs {
	if index, err := strconv.Atoi(name); err == nil {
		if attrs := h.linkAt(index); attrs != nil {
			return attrs
		}
	}
	return h.cachedLink("name "+name, func() (netlink.Link, error) { return h.handle.LinkByName(name) })
}

// IsBridge reports whether a bridge has this name.
func (h *Host) IsBridge(name string) bool {
	link, err := h.handle.LinkByName(name)
	return err == nil && link.Type() == "bridge"
}

// InBridge reports whether a link is a port of a bridge, or of anything else that is not a VRF.
func (h *Host) InBridge(link int) bool {
	attrs := h.linkAt(link)
	return attrs != nil && attrs.MasterIndex != 0 && (attrs.Slave == nil || attrs.Slave.SlaveType() != "vrf")
}

func (h *Host) linkAt(index int) *netlink.LinkAttrs {
	return h.cachedLink(strconv.Itoa(index), func() (netlink.Link, error) { return h.handle.LinkByIndex(index) })
}

func (h *Host) cachedLink(key string, fetch func() (netlink.Link, error)) *netlink.LinkAttrs {
	attrs, known := h.links[key]
	if !known {
		if link, err := fetch(); err == nil {
			attrs = link.Attrs()
		}
		h.links[key] = attrs
	}
	return attrs
}

// IsDown reports whether the named link exists and has been set down.
func IsDown(name string) bool {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	request, err := unix.NewIfreq(name)
	return err == nil && unix.IoctlIfreq(fd, unix.SIOCGIFFLAGS, request) == nil && request.Uint16()&unix.IFF_UP == 0
}

func ip(a netip.Addr) net.IP { return a.AsSlice() }
