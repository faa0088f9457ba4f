package device_test

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/internal/wire/packet"
)

const name = "dev0"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func prefixes(texts ...string) (all []netip.Prefix) {
	for _, text := range texts {
		all = append(all, netip.MustParsePrefix(text))
	}
	return all
}

func openIn(t *testing.T, h *lab.Host, tap bool) (d *device.Device, err error) {
	err = h.Do(func() error {
		d, err = device.Open(device.Options{Name: name, TAP: tap, Queues: 4, Offloads: true, MTU: 1400, MAC: device.ExampleMAC})
		return err
	})
	if err == nil {
		t.Cleanup(d.Close)
	}
	return d, err
}

// start opens a device with a carrier, as the near end of the test flows.
func start(t *testing.T, h *lab.Host, tap bool) *device.Device {
	t.Helper()
	d, err := openIn(t, h, tap)
	must(t, err)
	must(t, h.Do(func() error {
		return errors.Join(d.SetAddresses(prefixes("10.0.0.1/24", "fd00::1/64")), d.SetCarrier(true))
	}))
	// Even without duplicate detection, the kernel adds an IPv6 address's own route a moment later.
	lab.Wait(t, lab.Patience, "the address to be local", func() bool {
		routes, err := h.Netlink.RouteGet(net.ParseIP("fd00::1"))
		return err == nil && routes[0].Type == unix.RTN_LOCAL
	})
	return d
}

func addressesOf(t *testing.T, h *lab.Host) (all []string) {
	list, err := h.Netlink.AddrList(h.Link(name), netlink.FAMILY_ALL)
	must(t, err)
	for _, a := range list {
		if !a.IP.IsLinkLocalUnicast() {
			all = append(all, a.IPNet.String())
		}
	}
	slices.Sort(all)
	return all
}

// readUDP waits for the next UDP packet on any queue.
func readUDP(t *testing.T, d *device.Device) (found *device.Packet) {
	t.Helper()
	r := device.NewReader()
	lab.Wait(t, lab.Patience, "a UDP packet", func() bool {
		for queue := range d.Queues() {
			if p, err := r.Read(d, queue); err == nil && p.Layout.Protocol == packet.UDP {
				found = p
				return true
			}
		}
		return false
	})
	return found
}

func TestNewDeviceIsUpWithoutCarrierOrQdiscAndGoesAtClose(t *testing.T) {
	h := lab.NewHost(t, "host")
	d, err := openIn(t, h, true)
	must(t, err)

	link := h.Link(name).Attrs()
	if link.RawFlags&(unix.IFF_UP|unix.IFF_LOWER_UP) != unix.IFF_UP || link.MTU != 1400 || link.Index != d.Index() ||
		!bytes.Equal(link.HardwareAddr, device.ExampleMAC) || !bytes.Equal(d.MAC(), device.ExampleMAC) {
		t.Errorf("the new device is %+v", link)
	}
	if qdiscs, _ := h.Netlink.QdiscList(h.Link(name)); len(qdiscs) != 1 || qdiscs[0].Type() != "noqueue" {
		t.Errorf("its qdiscs are %v", qdiscs)
	}

	d.Close()
	if h.HasLink(name) {
		t.Error("the device outlived Close")
	}
}

func TestKernelTakesOurTrainsAndGivesUsItsOwn(t *testing.T) {
	for _, f := range []struct{ tap, ipv6 bool }{{false, false}, {false, true}, {true, false}, {true, true}} {
		h := lab.NewHost(t, "host")
		d := start(t, h, f.tap)
		near, far := netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
		if f.ipv6 {
			near, far = netip.MustParseAddr("fd00::1"), netip.MustParseAddr("fd00::2")
		}
		if f.tap {
			h.Run("ip", "neighbour", "add", far.String(), "lladdr", "02:00:00:00:00:02", "dev", name)
		}
		conn, buffer := h.ListenUDP(near, 2000), make([]byte, 2000)
		must(t, conn.SetDeadline(time.Now().Add(lab.Patience)))

		var w device.Writer
		for _, b := range device.UDPSegments(f.tap, f.ipv6, device.Stream(4500), 1000) {
			w.Add(d, b, packet.Parse(b, f.tap), device.Origin{})
		}
		w.Flush()
		for want := range slices.Chunk(device.Stream(4500), 1000) {
			n, err := conn.Read(buffer)
			must(t, err)
			if !bytes.Equal(buffer[:n], want) {
				t.Fatalf("%+v: a datagram of %d bytes arrived changed, with %d", f, len(want), n)
			}
		}

		segmentOn(t, conn, 1000)
		_, err := conn.WriteToUDPAddrPort(device.Stream(4500), netip.AddrPortFrom(far, 1000))
		must(t, err)
		p := readUDP(t, d)
		if p.Segments != 5 {
			t.Errorf("read %d segments, want 5", p.Segments)
		}
		for i, b := range device.Split(p) {
			if !bytes.Equal(device.SoundPayload(b, p.Layout), device.Stream(4500)[i*1000:min(4500, (i+1)*1000)]) {
				t.Errorf("segment %d is wrong: %.100x", i, b)
			}
		}
	}
}

func segmentOn(t *testing.T, conn *net.UDPConn, size int) {
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { must(t, unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, size)) }))
}

func TestFullQueueIsCounted(t *testing.T) {
	h := lab.NewHost(t, "host")
	start(t, h, false)
	conn := h.ListenUDP(netip.MustParseAddr("10.0.0.1"), 2000)
	for range h.Link(name).Attrs().TxQLen + 100 {
		_, _ = conn.WriteToUDPAddrPort([]byte{1}, netip.MustParseAddrPort("10.0.0.2:1000"))
	}
	must(t, h.Do(func() error {
		drops, err := device.QueueDrops()
		if drops[name] < 100 || drops[name] > 110 {
			t.Errorf("100 packets too many gave %v", drops)
		}
		return err
	}))
}

func TestSetAddressesTouchesOnlyOurs(t *testing.T) {
	h := lab.NewHost(t, "host")
	d := start(t, h, false)
	h.AddAddress(name, "fd01::1/64")
	for range 2 {
		must(t, h.Do(func() error { return d.SetAddresses(prefixes("10.0.0.3/24", "fd00::1/80")) }))
		if got, want := addressesOf(t, h), []string{"10.0.0.3/24", "fd00::1/80", "fd01::1/64"}; !slices.Equal(got, want) {
			t.Errorf("the addresses are %v, want %v", got, want)
		}
	}
}

func TestBridgeIsJoinedAndLeft(t *testing.T) {
	h := lab.NewHost(t, "host")
	d := start(t, h, true)
	setBridge := func(name string) error { return h.Do(func() error { return d.SetBridge(name) }) }
	for bridge, advice := range map[string]string{"br0": "ip link add br0", "lo": "name a bridge"} {
		if err := setBridge(bridge); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("joining %s: %v", bridge, err)
		}
	}
	h.AddLink(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}})
	for _, step := range []struct {
		bridge string
		master int
	}{{"br0", h.Link("br0").Attrs().Index}, {"", 0}} {
		must(t, setBridge(step.bridge))
		if got := h.Link(name).Attrs().MasterIndex; got != step.master {
			t.Errorf("with bridge %q the master is %d", step.bridge, got)
		}
	}
}

func TestPersistentDeviceIsUsedAndLeftInPlace(t *testing.T) {
	for queues, extra := range map[int][]string{1: nil, 4: {"multi_queue"}} {
		h := lab.NewHost(t, "host")
		h.Run("ip", append([]string{"tuntap", "add", name, "mode", "tun"}, extra...)...)
		h.AddAddress(name, "10.9.0.1/24")
		index := h.Link(name).Attrs().Index

		d := start(t, h, false)
		_, err := h.ListenUDP(netip.MustParseAddr("10.0.0.1"), 2000).WriteToUDPAddrPort([]byte("hello"), netip.MustParseAddrPort("10.0.0.2:1000"))
		must(t, err)
		if p := readUDP(t, d); len(d.Queues()) != queues || !bytes.HasSuffix(p.Data, []byte("hello")) {
			t.Errorf("%d queues, want %d; read %x", len(d.Queues()), queues, p.Data)
		}
		if _, err := openIn(t, h, false); err == nil || !strings.Contains(err.Error(), "another program") {
			t.Errorf("opening it twice: %v", err)
		}

		must(t, h.Do(func() error { d.Close(); return nil }))
		if got := addressesOf(t, h); h.Link(name).Attrs().Index != index || !slices.Equal(got, []string{"10.9.0.1/24"}) {
			t.Errorf("after Close the addresses are %v", got)
		}
	}
}

func TestTakenNameIsExplained(t *testing.T) {
	h := lab.NewHost(t, "host")
	requireRefused := func(tap bool, why string) {
		t.Helper()
		if _, err := openIn(t, h, tap); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("got %v, want %q", err, why)
		}
	}
	h.AddLink(&netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: name}})
	requireRefused(false, "not TUN (bridge)")
	h.DeleteLink(name)

	start(t, h, false)
	requireRefused(true, "not TAP")
	requireRefused(false, "another program")
}

func TestDeletedDeviceIsGone(t *testing.T) {
	h := lab.NewHost(t, "host")
	d := start(t, h, false)
	requireGone := func(failures uint64) {
		t.Helper()
		var w device.Writer
		for _, b := range device.UDPSegments(false, false, device.Stream(30), 10) {
			w.Add(d, b, packet.Parse(b, false), device.Origin{})
		}
		w.Flush()
		if _, err := device.NewReader().Read(d, 0); !errors.Is(err, device.ErrGone) || d.WriteFailures() != failures {
			t.Errorf("reading gives %v; %d writes failed, want %d", err, d.WriteFailures(), failures)
		}
	}
	h.DeleteLink(name)
	requireGone(3)
	d.Close()
	requireGone(6)
}

func TestFailedOffloadLeavesTheDeviceAndComesBack(t *testing.T) {
	h := lab.NewHost(t, "host")
	d := start(t, h, false)
	has := func(feature string) bool { return strings.Contains(h.Run("ethtool", "-k", name), feature) }

	d.FailReadingTCP(2 * time.Second)

	lab.Wait(t, lab.Patience, "TSO to go", func() bool { return has("tcp-segmentation-offload: off") })
	if !has("tx-udp-segmentation: on") || !has("tx-checksumming: on") {
		t.Error("other offloads went with it")
	}
	lab.Wait(t, lab.Patience, "TSO to return", func() bool { return has("tcp-segmentation-offload: on") })
}
