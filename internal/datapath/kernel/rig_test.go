package kernel

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/wire/flowlabel"
)

// TestMain starts the test binary afresh in a network namespace of its own.
func TestMain(m *testing.M) {
	const marker = "FASTPATH_TEST_ISOLATED"
	pid := strconv.Itoa(os.Getpid())
	if os.Getenv(marker) == pid {
		os.Exit(m.Run())
	}
	runtime.LockOSThread()
	err := unix.Unshare(unix.CLONE_NEWNET)
	if err == nil {
		_ = os.Setenv(marker, pid)
		err = unix.Exec("/proc/self/exe", os.Args, os.Environ())
	}
	fmt.Fprintln(os.Stderr, "these tests load eBPF programs in a private network namespace, which needs root:", err)
	os.Exit(1)
}

const patience = 10 * time.Second

var (
	hashKey    = flowlabel.Key{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}
	local      = netip.MustParseAddr("2001:db8:a::1")
	remote     = netip.MustParseAddr("2001:db8:b::1")
	hostMAC    = net.HardwareAddr{2, 0, 0, 0, 0, 1}
	gatewayMAC = net.HardwareAddr{2, 0, 0, 0, 0, 2}
	everything = datapath.Entry{Up: true, Kernel: true, SendZero: true, ReceiveZero: true, PathMTU: 1500, SourcePorts: []uint16{6081}}
	be, native = binary.BigEndian, binary.NativeEndian
)

// rig is a host whose every link is a TUN or TAP device, so that the test holds all the loose ends.
type rig struct {
	testing.TB
	*Datapath
	wire *endpoint
	// latest is the last packet offered.
	latest []byte
	// changes counts the changes that the tunnels' Handles have announced.
	changes atomic.Int32
}

// endpoint is a device seen from both sides.
type endpoint struct {
	index int
	// queue reads what the host transmits, and writes what it receives.
	queue *os.File
	// stack is a packet socket: it reads what gets past tc ingress, and writes before tc egress.
	stack int
}

func newRig(t testing.TB) *rig {
	r := &rig{TB: t}
	r.run("ip link set lo up")
	r.wire = r.addWire("wire")
	r.run("ip address add 2001:db8:a::1/128 dev wire nodad")
	r.run("ip route add 2001:db8:b::/48 via fe80::2 dev wire")
	watcher, err := underlay.Watch()
	r.must(err)
	t.Cleanup(watcher.Close)
	kept := new(store.Store)
	namespace := NewNamespace(kept)
	t.Cleanup(namespace.Close)
	r.Datapath, err = Load(hashKey, watcher, namespace, kept)
	r.must(err)
	t.Cleanup(r.Close)
	return r
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) run(command string) string {
	r.Helper()
	words := strings.Fields(command)
	out, err := exec.Command(words[0], words[1:]...).CombinedOutput()
	if err != nil {
		r.Fatalf("%s: %v: %s", command, err, out)
	}
	return string(out)
}

func (r *rig) sysctl(path, value string) {
	r.Helper()
	r.must(os.WriteFile("/proc/sys/net/"+path, []byte(value), 0))
}

func (r *rig) wait(what string, done func() bool) {
	r.Helper()
	for start := time.Now(); !done(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			r.Fatalf("timed out waiting for %s", what)
		}
	}
}

func (r *rig) addDevice(name string, mode netlink.TuntapMode, protocol uint16, flags netlink.TuntapFlag) *endpoint {
	device := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: name}, Mode: mode,
		NonPersist: true, Queues: 1, Flags: netlink.TUNTAP_NO_PI | flags,
	}
	r.must(netlink.LinkAdd(device))
	e := &endpoint{index: device.Index, queue: device.Fds[0]}
	r.Cleanup(func() { _ = e.queue.Close() })
	r.must(netlink.LinkSetIP6AddrGenMode(device, nl.IN6_ADDR_GEN_MODE_NONE))
	r.must(netlink.LinkSetMTU(device, 2000))
	r.must(netlink.LinkSetUp(device))

	e.stack = r.openStack(e.index, protocol)
	return e
}

func (r *rig) openStack(index int, protocol uint16) int {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	r.must(err)
	r.Cleanup(func() { _ = unix.Close(fd) })
	r.must(unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	r.must(unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: nl.Swap16(protocol)}))
	return fd
}

// addWire adds an underlay link, with a gateway at fe80::2.
func (r *rig) addWire(name string) *endpoint { return r.addWireWith(name, 0) }

func (r *rig) addWireWith(name string, flags netlink.TuntapFlag) *endpoint {
	e := r.addDevice(name, netlink.TUNTAP_MODE_TAP, unix.ETH_P_IPV6, flags)
	r.run(fmt.Sprintf("ip link set %s address %s", name, hostMAC))
	r.run(fmt.Sprintf("ip neighbour add fe80::2 lladdr %s dev %s", gatewayMAC, name))
	return e
}

// rigTunnel is a tunnel and its device.
type rigTunnel struct {
	*Handle
	*endpoint
	r  *rig
	id datapath.Identity
}

// addTunnel fills in whatever t leaves unset.
func (r *rig) addTunnel(name string, t datapath.Identity, s datapath.Entry) *rigTunnel {
	mode := netlink.TUNTAP_MODE_TUN
	if t.TAP {
		mode = netlink.TUNTAP_MODE_TAP
	}
	e := r.addDevice(name, mode, unix.ETH_P_ALL, 0)
	r.sysctl("ipv6/conf/"+name+"/disable_ipv6", "1")
	t.Device, t.Port, t.RemotePort, t.VNI = e.index, 6081, 6081, 0x010101*uint32(e.index%255+1) // no damaged byte makes it another tunnel's
	if !t.Remote.IsValid() {
		t.Local, t.Remote = local, remote
	}
	h, err := r.Add(func() { r.changes.Add(1) }, &datapath.Entry{Identity: t})
	r.must(err)
	tunnel := &rigTunnel{h, e, r, t}
	tunnel.set(s)
	return tunnel
}

// set puts e in force, and waits for what that leaves to the background.
func (t *rigTunnel) set(e datapath.Entry) {
	e.Identity = t.id
	t.Set(&e)
	t.r.wait("the entry to take effect", func() bool {
		return !errors.Is(t.Obstacle(), errAttaching) && !errors.Is(t.Obstacle(), errRouting)
	})
}

// next returns the next packet on either descriptor, and whether it was on the first.
// It passes over the host's own ICMPv6 on a wire.
func (r *rig) next(first, second int) (packet []byte, onFirst bool) {
	r.Helper()
	fds := []unix.PollFd{{Fd: int32(first), Events: unix.POLLIN}, {Fd: int32(second), Events: unix.POLLIN}}
	buffer := make([]byte, 1<<16)
	for {
		if ready, err := unix.Poll(fds, int(patience.Milliseconds())); err != nil {
			continue // interrupted
		} else if ready == 0 {
			r.Fatalf("a packet vanished; the last one offered was %x", r.latest)
		}
		fd := second
		if onFirst = fds[0].Revents != 0; onFirst {
			fd = first
		}
		n, err := unix.Read(fd, buffer)
		r.must(err)
		if own := n > 20 && bytes.Equal(buffer[6:12], hostMAC) && buffer[20] != unix.IPPROTO_UDP; !own {
			return buffer[:n], onFirst
		}
	}
}

func (e *endpoint) queueFD() int { return int(e.queue.Fd()) }

func (t *rigTunnel) address(inner []byte) *unix.SockaddrLinklayer {
	etherType := etherTypeOf(inner)
	if t.id.TAP {
		etherType = be.Uint16(inner[12:])
	}
	return &unix.SockaddrLinklayer{Ifindex: t.index, Protocol: nl.Swap16(etherType)}
}

// send transmits inner on the device. It returns the frame that left by wire, or nil if inner reached the daemon.
func (t *rigTunnel) send(wire *endpoint, inner []byte) []byte {
	t.r.Helper()
	t.r.must(unix.Sendto(t.stack, inner, 0, t.address(inner)))
	t.r.latest = inner
	got, taken := t.r.next(wire.queueFD(), t.queueFD())
	return t.r.outcome(inner, got, taken)
}

// receive lets a frame arrive by wire. It returns what the device delivered, or nil if the frame
// went on to the socket, or was dropped for a checksum that is indeed wrong.
func (t *rigTunnel) receive(wire *endpoint, frame []byte) []byte {
	t.r.Helper()
	damaged := t.Counters().RxBadChecksum
	_, err := wire.queue.Write(frame)
	t.r.must(err)
	if t.Counters().RxBadChecksum > damaged && udpSum(frame) != 0xffff {
		return nil
	}
	t.r.latest = frame
	got, taken := t.r.next(t.stack, wire.stack)
	return t.r.outcome(frame, got, taken)
}

func (r *rig) outcome(offered, got []byte, taken bool) []byte {
	r.Helper()
	if taken {
		return got
	}
	if !bytes.Equal(got, offered) {
		r.Fatalf("a packet that was left has changed:\nfrom %x\n  to %x", offered, got)
	}
	return nil
}
