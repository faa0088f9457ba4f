package udpport

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	// While the raw socket is open the kernel clones every UDP packet for it, so
	// it listens for a few polls at most, and then rests.
	listenPolls = 3
	restPolls   = 5

	maxWatchedPorts = 512
	maxSamples      = 64
)

// ChecksumErrors finds out who sends zero checksums to ports that do not accept them.
// The kernel drops such datagrams and only raises a counter of the namespace.
// When that rises, ChecksumErrors listens on a raw socket for a moment.
//
// The zero value is ready. It is not safe for concurrent use.
type ChecksumErrors struct {
	counted      bool
	count        uint64
	fd           int
	listening    int // polls left; fd is open while it is positive
	resting      int
	cannotListen bool
}

// ZeroDatagram is a datagram with a zero checksum. Its addresses have no zone.
type ZeroDatagram struct{ Source, Destination netip.AddrPort }

// Poll should be called about once a second, with the UDP ports that refuse
// zero. It returns the rise in UDP checksum errors on all ports since the last
// call, and a sample of the senders. There is no sample without CAP_NET_RAW.
func (r *ChecksumErrors) Poll(ports []uint16) (rise uint64, seen []ZeroDatagram) {
	if count, ok := udpCounter("Udp6InCsumErrors"); ok {
		if r.counted {
			rise = count - r.count
		}
		r.count = count
		r.counted = true
	}
	switch {
	case r.listening > 0:
		seen = r.collect()
		if len(seen) > 0 || r.listening == 1 {
			r.Close()
			r.resting = restPolls
		} else {
			r.listening--
		}
	case r.resting > 0:
		r.resting--
	case rise > 0 && len(ports) > 0:
		r.listen(ports[:min(len(ports), maxWatchedPorts)])
	}
	return rise, seen
}

// CannotListen reports whether the last attempt to listen was denied.
func (r *ChecksumErrors) CannotListen() bool { return r.cannotListen }

// Close stops listening.
func (r *ChecksumErrors) Close() {
	if r.listening > 0 {
		_ = unix.Close(r.fd)
		r.listening = 0
	}
}

const udpHeaderSize = 8

func (r *ChecksumErrors) listen(ports []uint16) {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_UDP)
	r.cannotListen = err != nil
	if r.cannotListen {
		return
	}
	r.fd = fd
	r.listening = listenPolls
	// The program sees the UDP header at offset 0, and returns how much to keep.
	program := []unix.SockFilter{
		{Code: loadHalf, K: 6},
		{Code: jumpIfEqual, K: 0, Jt: 1},
		{Code: returnK, K: 0},
		{Code: loadHalf, K: 2},
	}
	for _, port := range ports {
		program = append(program,
			unix.SockFilter{Code: jumpIfEqual, K: uint32(port), Jf: 1},
			unix.SockFilter{Code: returnK, K: udpHeaderSize})
	}
	program = append(program, unix.SockFilter{Code: returnK, K: 0})
	if attach(fd, unix.SO_ATTACH_FILTER, program) != nil ||
		unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) != nil {
		r.Close()
		return
	}
	r.collect() // these came before the filter
}

func (r *ChecksumErrors) collect() (seen []ZeroDatagram) {
	var (
		header   [udpHeaderSize]byte
		e        envelope
		messages [1]mmsghdr
	)
	data := iovec(header[:])
	h := &messages[0]
	h.Iov = &data
	h.SetIovlen(1)
	for range 16 * maxSamples {
		e.attachTo(h, len(e.control))
		if n, _ := transfer(unix.SYS_RECVMMSG, r.fd, messages[:], 0); n == 0 || len(seen) == maxSamples {
			break
		}
		info := e.find(h, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, 16)
		if info == nil || h.length < udpHeaderSize {
			continue
		}
		s := ZeroDatagram{
			Source:      netip.AddrPortFrom(e.name.addrPort().Addr(), binary.BigEndian.Uint16(header[0:])),
			Destination: netip.AddrPortFrom(netip.AddrFrom16([16]byte(info)), binary.BigEndian.Uint16(header[2:])),
		}
		if !slices.Contains(seen, s) {
			seen = append(seen, s)
		}
	}
	return seen
}
