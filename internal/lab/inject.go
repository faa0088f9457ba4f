package lab

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// Inject sends packets from the host, whatever source they claim. A router's faults spare what it injects.
func (h *Host) Inject(packets ...Packet) {
	h.t.Helper()
	for _, p := range packets {
		h.InjectRaw(p.Dst, p.Bytes())
	}
}

// InjectRaw sends bytes, from the IP header on, along the route to an address.
func (h *Host) InjectRaw(to netip.Addr, packet []byte) {
	h.t.Helper()
	domain := unix.AF_INET6
	at := unix.Sockaddr(&unix.SockaddrInet6{Addr: to.As16()})
	if to.Is4() {
		domain = unix.AF_INET
		at = &unix.SockaddrInet4{Addr: to.As4()}
	}
	fd, open := h.rawSockets[domain]
	if !open {
		h.must("open a raw socket", h.Do(func() (err error) {
			fd, err = unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_RAW)
			return err
		}))
		h.t.Cleanup(func() { _ = unix.Close(fd) })
		h.rawSockets[domain] = fd
	}
	h.must("inject a packet", unix.Sendto(fd, packet, 0, at))
}

// Outer returns a checksummed datagram between two ends' default tunnel ports, to edit and inject.
func Outer(from, to Node, payload []byte) Packet {
	return Packet{Src: from.host().Addr, Dst: to.host().Addr, SrcPort: Port, DstPort: Port, Payload: payload}
}

// ForgeTooBig tells the sender of quoted that it exceeded an MTU.
func (r *Router) ForgeTooBig(quoted Packet, mtu uint32) {
	r.t.Helper()
	r.ForgeReport(quoted.Src, 2, 0, mtu, quoted.Bytes())
}

// ForgeUnreachable tells the sender of quoted that it could not be delivered. Code 4 is Port Unreachable.
func (r *Router) ForgeUnreachable(quoted Packet, code uint8) {
	r.t.Helper()
	r.ForgeReport(quoted.Src, 1, code, 0, quoted.Bytes())
}

// ForgeReport sends any ICMPv6 error, with as much of the quote as fits in 1280 bytes.
func (r *Router) ForgeReport(to netip.Addr, icmpType, code uint8, value uint32, quote []byte) {
	r.t.Helper()
	message := slices.Concat([]byte{icmpType, code, 0, 0}, word(value), quote)
	r.Inject(Packet{Src: r.Addr, Dst: to, Protocol: unix.IPPROTO_ICMPV6, Payload: message[:min(len(message), 1280-ipv6HeaderLen)]})
}
