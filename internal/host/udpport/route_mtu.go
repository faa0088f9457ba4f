package udpport

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/wire/packet"
)

const (
	icmpTooBig = 2
	// Linux notes an MTU for the one next hop that the quoted flow label picks. So many labels for each reach them all, but for odds of 1 in 3,000.
	labelsPerNextHop = 8
)

var errReportLost = errors.New("this host drops the ICMPv6 Packet Too Big that it sends to itself")

// LowerRouteMTU has the kernel keep to an MTU toward a remote address for ten minutes, by sending it a Packet Too Big.
// The report quotes a socket that is opened for the purpose, so it needs nothing of whatever else sends there.
// The kernel has patience to take it, which it needs only if it does so on another CPU.
func (r *Raw) LowerRouteMTU(from Source, to netip.AddrPort, mtu, nextHops int, patience time.Duration) error {
	fd, port, err := connect(from, to)
	if err != nil {
		return err
	}
	defer unix.Close(fd)

	reports := 1
	if nextHops > 1 {
		reports = labelsPerNextHop * nextHops
	}
	m := new(rawMessage)
	for range reports {
		quoted := &Destination{Addr: to.Addr(), Port: to.Port(), Label: rand.Uint32() & packet.LabelMask}
		m.packet = tooBig(from.Addr(), mtu, appendDatagram(nil, netip.AddrPortFrom(from.Addr(), port), quoted, nil))
		if err := r.send(m, from, from.Addr(), packet.ICMPv6); err != nil {
			return err
		}
	}
	// The socket has an error once the kernel has taken the report.
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd)}}, int(patience.Milliseconds()))
	if err == nil && ready == 0 {
		return errReportLost
	}
	return nil
}

// connect opens a UDP socket on a port that the kernel picks. It sends nothing.
func connect(from Source, to netip.AddrPort) (fd int, port uint16, err error) {
	fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, 0, os.NewSyscallError("socket", err)
	}
	err = errors.Join(
		Options{Local: from.AddrPort, VRF: from.VRF}.bind(fd, 0),
		unix.Connect(fd, &unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())}))
	var name unix.Sockaddr
	if err == nil {
		name, err = unix.Getsockname(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		return 0, 0, err
	}
	return fd, uint16(name.(*unix.SockaddrInet6).Port), nil
}

// tooBig returns a whole IPv6 packet from an address to itself.
func tooBig(addr netip.Addr, mtu int, quote []byte) []byte {
	report := binary.BigEndian.AppendUint32([]byte{icmpTooBig, 0, 0, 0}, uint32(mtu))
	report = append(report, quote...)
	header := packet.Header{Source: addr, Destination: addr, Protocol: packet.ICMPv6, HopLimit: defaultHopLimit}.Append(nil, len(report))
	sum := packet.Sum(report, packet.PseudoSum(header, packet.ICMPv6, len(report)))
	binary.BigEndian.PutUint16(report[2:], ^packet.Fold(sum))
	return append(header, report...)
}
