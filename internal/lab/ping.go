package lab

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"
)

// Ping sends one small echo request, and waits a second for the reply.
func (h *Host) Ping(to netip.Addr) error { return h.PingSize(to, 64) }

// PingSize is Ping with an IP packet of exactly size bytes, which the host does not fragment.
func (h *Host) PingSize(to netip.Addr, size int) error { return h.ping(to, size, time.Second) }

// WaitReachable pings until an address answers, and returns how long that took.
func (h *Host) WaitReachable(to netip.Addr) time.Duration {
	h.t.Helper()
	return Wait(h.t, Patience, fmt.Sprint(h.Name, " to reach ", to), func() bool { return h.ping(to, 64, 200*time.Millisecond) == nil })
}

// icmpFamily is what differs between ICMP and ICMPv6.
type icmpFamily struct {
	network           string
	headerLen         int
	request, reply    byte
	level, discoverer int
}

var (
	icmp4 = icmpFamily{"ip4:1", ipv4HeaderLen, 8, 0, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER}
	icmp6 = icmpFamily{"ip6:58", ipv6HeaderLen, 128, 129, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER}
)

func (h *Host) ping(to netip.Addr, size int, limit time.Duration) error {
	icmp := icmp6
	if to.Is4() {
		icmp = icmp4
	}
	request := make([]byte, max(size-icmp.headerLen, 8))
	request[0] = icmp.request
	_, _ = rand.Read(request[4:])
	be.PutUint16(request[2:], Checksum(request)) // The kernel replaces it for IPv6.

	err := h.Do(func() error {
		conn, err := net.ListenIP(icmp.network, nil)
		if err != nil {
			return err
		}
		defer conn.Close()
		err = withDescriptor(conn, func(fd int) error {
			return unix.SetsockoptInt(fd, icmp.level, icmp.discoverer, unix.IP_PMTUDISC_PROBE)
		})
		if err != nil {
			return err
		}
		_ = conn.SetDeadline(time.Now().Add(limit))
		if _, err := conn.WriteToIP(request, &net.IPAddr{IP: to.AsSlice(), Zone: to.Zone()}); err != nil {
			return err
		}
		for reply := make([]byte, size+ipv6HeaderLen); ; {
			n, _, err := conn.ReadFromIP(reply)
			if err != nil || n == len(request) && reply[0] == icmp.reply && bytes.Equal(reply[4:n], request[4:]) {
				return err
			}
		}
	})
	if err != nil {
		return fmt.Errorf("ping of %d bytes from %s to %v: %w", size, h.Name, to, err)
	}
	return nil
}
