package underlay

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// assigned is an address on a link.
type assigned struct {
	netip.Prefix
	link  int
	flags uint8
}

func (a assigned) has(flags uint8) bool { return a.flags&flags != 0 }

// parseAssigned reads the body of a message about an address.
func parseAssigned(b []byte) assigned {
	bits := int(b[1])
	details := b[unix.SizeofIfAddrmsg:]
	addr, _ := netip.AddrFromSlice(attribute(details, unix.IFA_ADDRESS))
	// On a point-to-point link, IFA_ADDRESS and the prefix length are the other end's.
	if local, ok := netip.AddrFromSlice(attribute(details, unix.IFA_LOCAL)); ok && local != addr {
		addr = local
		bits = local.BitLen()
	}
	return assigned{Prefix: netip.PrefixFrom(addr, bits), link: int(word(b, 1)), flags: b[2]}
}

func addressHeader(family byte, link int) []byte {
	return native.AppendUint32([]byte{family, 0, 0, 0}, uint32(link))
}

// Addresses returns the addresses of a link.
func (v *View) Addresses(link int) (prefixes []netip.Prefix) {
	for _, a := range v.addressesOf(link) {
		prefixes = append(prefixes, a.Prefix)
	}
	return prefixes
}

// addressesOf lists a link's addresses, or with AnyLink the host's. A host may have very many, so that is a last resort.
func (v *View) addressesOf(link int) []assigned {
	list, _ := v.linkAddresses.get(link, func(link int) (list []assigned, err error) {
		v.interests.addLink(link)
		replies, err := ask(v.conn, unix.RTM_GETADDR, netlink.Dump, addressHeader(unix.AF_UNSPEC, link), unix.SizeofIfAddrmsg)
		for _, reply := range replies {
			if a := parseAssigned(reply); link == AnyLink || a.link == link { // Linux before 4.20 lists them all.
				list = append(list, a)
			}
		}
		return list, err
	})
	return list
}

// find looks for an IPv6 address on a link, or on AnyLink.
func (v *View) find(addr netip.Addr, link int) (assigned, error) {
	return v.addresses.get(assigned{Prefix: netip.PrefixFrom(addr, 128), link: link}, func(assigned) (assigned, error) {
		v.interests.addAddress(addr)
		selector, err := netlink.MarshalAttributes([]netlink.Attribute{{Type: unix.IFA_ADDRESS, Data: addr.AsSlice()}})
		if err != nil {
			return assigned{}, err
		}
		replies, err := ask(v.conn, unix.RTM_GETADDR, 0, slices.Concat(addressHeader(unix.AF_INET6, link), selector), unix.SizeofIfAddrmsg)
		if err != nil {
			return assigned{}, err
		}
		return parseAssigned(replies[0]), nil
	})
}

// Holds reports whether a link has an IPv6 address.
func (v *View) Holds(link int, addr netip.Addr) bool {
	_, err := v.find(addr, link)
	return err == nil
}

// usable says why a local address cannot be sent from, if so. scope is its link if it is link-local.
func (v *View) usable(local netip.Addr, scope int) error {
	const unready = unix.IFA_F_DADFAILED | unix.IFA_F_TENTATIVE
	readyCopy := func(other assigned) bool { return other.Addr() == local && !other.has(unready) }
	switch a, err := v.find(local, scope); {
	case errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.ENODEV):
		return fmt.Errorf("the local address %s is not on this host", local)
	case err != nil:
		return fmt.Errorf("the local address %s cannot be looked up: %w", local, err)
	case !a.has(unready), scope == 0 && slices.ContainsFunc(v.addressesOf(AnyLink), readyCopy): // Several links may have it.
		return nil
	case a.has(unix.IFA_F_DADFAILED):
		return fmt.Errorf("the local address %s is a duplicate of another host's", local)
	}
	return fmt.Errorf("the local address %s is still tentative", local)
}
