package socket_test

import (
	"bytes"
	"net/netip"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/datapath/limit"
	"github.com/udptund/udptund/internal/datapath/socket"
)

var keepalive = flip(geneve(0x88b5, []byte("keepalive")), 1, 0x80)

func TestDeliversWhatThePeerMaySend(t *testing.T) {
	optional := flip(geneve(typeIPv6, packet6, []byte{0x01, 0x02, 0x03, 0}), 1, 0x40)
	for name, c := range map[string]struct {
		options           []option
		checksum          outer
		payload, want     []byte
		crcs, unprotected uint64
	}{
		"IPv4":                      {nil, calculated, geneve(typeIPv4, packet4), packet4, 0, 0},
		"IPv6 with zero":            {nil, zero, geneve(typeIPv6, packet6), packet6, 0, 0},
		"while the path is down":    {[]option{down}, zero, geneve(typeIPv6, packet6), packet6, 0, 0},
		"an option to ignore":       {nil, zero, optional, packet6, 0, 0},
		"IP with a CRC":             {nil, zero, geneveWithCRC(typeIPv6, packet6), packet6, 1, 0},
		"IP in a frame":             {[]option{tap}, zero, geneve(typeEthernet, frame4), frame4, 0, 0},
		"ARP with a CRC":            {[]option{tap}, zero, geneveWithCRC(typeEthernet, arp), arp, 1, 0},
		"ARP with a checksum":       {[]option{tap}, calculated, geneve(typeEthernet, arp), arp, 0, 0},
		"ARP with both":             {[]option{tap}, calculated, geneveWithCRC(typeEthernet, arp), arp, 0, 0},
		"bare ARP, standard peer":   {[]option{tap, standard}, zero, geneve(typeEthernet, arp), arp, 0, 1},
		"the key's tag":             {[]option{keyed}, zero, geneve(typeIPv6, packet6, tagOption(theirTag)), packet6, 0, 0},
		"the second key's tag":      {[]option{keyed}, zero, geneve(typeIPv6, packet6, tagOption(theirNextTag)), packet6, 0, 0},
		"VXLAN":                     {[]option{vxlan}, calculated, inVXLAN(frame6), frame6, 0, 0},
		"bare ARP in VXLAN, zeroed": {[]option{vxlan}, zero, inVXLAN(arp), arp, 0, 1},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, c.options...)
			e.remote.send(c.checksum, c.payload)
			e.device.requireDelivered(c.want)
			e.requireCounters(datapath.Counters{RxPackets: 1, RxBytes: uint64(len(c.want))})
			e.requireCRCCounts(crcCounts{intact: c.crcs})
			e.requireExceptions(exceptions{unprotected: c.unprotected})
			e.requireDrops(nil)
			e.requireWarnings()
		})
	}
}

func TestMismatchedSettingsAreCountedAndExplained(t *testing.T) {
	plain := geneve(typeIPv6, packet6)
	for name, c := range map[string]struct {
		options   []option
		payload   []byte
		cause     drop.Cause
		rxDropped uint64
	}{
		"unknown VNI":         {nil, otherVNI(plain), drop.UnknownVNI, 1},
		"unknown VXLAN VNI":   {[]option{vxlan}, otherVNI(inVXLAN(frame6)), drop.UnknownVNI, 1},
		"frame to TUN":        {nil, geneve(typeEthernet, frame6), drop.WrongMode, 1},
		"IP packet to TAP":    {[]option{tap}, plain, drop.WrongMode, 1},
		"VXLAN to Geneve":     {[]option{tap}, inVXLAN(frame6), drop.WrongEncap, 0},
		"Geneve to VXLAN":     {[]option{vxlan}, geneve(typeEthernet, frame6), drop.WrongEncap, 0},
		"no tag":              {[]option{keyed}, plain, drop.AuthFailed, 1},
		"wrong tag":           {[]option{keyed}, geneve(typeIPv6, packet6, tagOption(theirTag^1)), drop.AuthFailed, 1},
		"our own tag":         {[]option{keyed}, geneve(typeIPv6, packet6, tagOption(ourTag)), drop.AuthFailed, 1},
		"a tag, but no key":   {nil, geneve(typeIPv6, packet6, tagOption(theirTag)), drop.AuthFailed, 1},
		"tag of 0 and no key": {nil, geneve(typeIPv6, packet6, tagOption(0)), drop.AuthFailed, 1},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, c.options...)
			e.remote.send(zero, c.payload)
			e.requireDrops(drops{c.cause: 1})
			e.requireWarnings(c.cause)
			e.requireNothingDelivered()
			e.requireCounters(datapath.Counters{RxDropped: c.rxDropped})
			e.requireCRCCounts(crcCounts{})
		})
	}
}

func TestUnknownCriticalOptionIsDropped(t *testing.T) {
	e := newEnd(t)
	e.remote.send(zero, geneve(typeIPv6, packet6, []byte{0x01, 0x02, 0x83, 0}))
	e.requireDrops(drops{drop.UnknownOption: 1})
	e.requireNothingDelivered()
	e.requireCounters(datapath.Counters{RxDropped: 1})
}

func TestDamageIsDroppedAndBlamedOnlyOnZeroChecksums(t *testing.T) {
	guarded := geneveWithCRC(typeEthernet, arp)
	for name, c := range map[string]struct {
		options []option
		payload []byte
		cause   drop.Cause
	}{
		"payload under a CRC":   {[]option{tap}, flip(guarded, len(guarded)-1, 1), drop.CRCMismatch},
		"VNI under a CRC":       {[]option{tap}, otherVNI(guarded), drop.CRCMismatch},
		"the CRC itself":        {[]option{tap}, flip(guarded, 15, 1), drop.CRCMismatch},
		"empty":                 {nil, nil, drop.Malformed},
		"short header":          {nil, guarded[:7], drop.Malformed},
		"options cut short":     {[]option{tap}, guarded[:12], drop.Malformed},
		"Geneve version":        {nil, flip(geneve(typeIPv6, packet6), 0, 0x40), drop.Malformed},
		"no inner packet":       {nil, geneve(typeIPv6, nil), drop.Malformed},
		"short inner header":    {nil, geneve(typeIPv6, packet6[:39]), drop.Malformed},
		"IPv6 marked as IPv4":   {nil, geneve(typeIPv4, packet6), drop.Malformed},
		"unknown protocol type": {nil, geneve(typeARP, packet6), drop.Malformed},
		"runt frame":            {[]option{vxlan}, inVXLAN(arp[:13]), drop.Malformed},
		"VXLAN flag":            {[]option{vxlan}, flip(inVXLAN(arp), 0, 0x08), drop.Malformed},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, c.options...)
			e.remote.send(calculated, c.payload)
			e.requireDrops(drops{c.cause: 1})
			e.requireCRCCounts(crcCounts{})

			e.remote.send(zero, c.payload)
			e.requireDrops(drops{c.cause: 2})
			e.requireCRCCounts(crcCounts{damaged: 1})
			e.requireNothingDelivered()
			e.requireCounters(datapath.Counters{})
		})
	}
}

func TestFrameWithNeitherChecksumNorCRCIsDropped(t *testing.T) {
	e := newEnd(t, tap)
	e.remote.send(zero, geneve(typeEthernet, arp))
	e.requireDrops(drops{drop.CRCMissing: 1})
	e.requireCRCCounts(crcCounts{damaged: 1})
	e.requireNothingDelivered()
}

func TestZeroIsRefusedUntilThePortAllowsIt(t *testing.T) {
	e := newEnd(t)
	must(t, e.port.Sockets.SetZero(true, false))
	e.remote.send(zero, inner{payload: []byte("refused")}.geneve())
	e.remote.send(calculated, geneve(typeIPv4, packet4))
	e.device.requireDelivered(packet4)

	must(t, e.port.Sockets.SetZero(true, true))
	e.remote.send(zero, geneve(typeIPv6, packet6))
	e.device.requireDelivered(packet6)
	e.requireCounters(datapath.Counters{RxPackets: 2, RxBytes: uint64(len(packet4) + len(packet6))})
}

func TestUnknownPeerIsDroppedAndNamedOnlyForOurVNI(t *testing.T) {
	e := newEnd(t)
	e.setPeerAt(netip.AddrPortFrom(netip.MustParseAddr("2001:db8::2"), e.portNumber()))
	dropped := e.port.Drops[drop.UnknownPeer].Load

	e.remote.send(calculated, []byte("noise"), otherVNI(geneve(typeIPv6, packet6)), otherVNI(keepalive))
	waitFor(t, "drops", dropped, 3)
	e.requireWarnings()

	e.remote.send(calculated, geneve(typeIPv6, packet6))
	waitFor(t, "drops", dropped, 4)
	e.requireWarnings(drop.UnknownPeer)
	waitFor(t, "the VNI warned of", e.port.UnknownPeerVNI.Load, vni)
	e.requireNothingDelivered()
	e.requireDrops(nil)
	if n := e.control.messageCount(); n > 0 {
		t.Errorf("the control plane got %d messages from an unknown peer", n)
	}
}

func TestVNIChoosesTheTunnel(t *testing.T) {
	e := newEnd(t)
	second, entry := socket.NewTunnel(e.workers.Queues()), e.entry
	device := newFakeDevice(t, true, 1, &second.WriteFailures)
	entry.VNI, entry.TAP = vni+1, true
	second.Set(&entry, socket.Attachment{Device: device.Device, Sockets: e.sockets, Path: e.peer})
	e.peer.SetTunnels(map[uint32]*socket.Tunnel{vni: e.tunnel, vni + 1: second}, e.tunnel)

	e.remote.send(zero, otherVNI(geneve(typeEthernet, frame4)), geneve(typeIPv6, packet6))
	device.requireDelivered(frame4)
	e.device.requireDelivered(packet6)
	waitFor(t, "the second tunnel's counters", second.Counters, datapath.Counters{RxPackets: 1, RxBytes: uint64(len(frame4))})
	e.requireCounters(datapath.Counters{RxPackets: 1, RxBytes: uint64(len(packet6))})
}

func TestTunnelThatHasMovedIgnoresItsOldPeer(t *testing.T) {
	e := newEnd(t)
	moved := e.attachment()
	moved.Path = socket.NewPath(e.workers.Queues())
	e.tunnel.Set(&e.entry, moved)
	e.remote.send(zero, geneve(typeIPv6, packet6))
	e.requireDrops(drops{drop.DeviceWrite: 1})
	e.requireNothingDelivered()
}

// The cases are from RFC 6040 §4.2. The inner DSCP never changes.
func TestCongestionMarksReachTheInnerPacket(t *testing.T) {
	e := newEnd(t)
	for _, ipv4 := range []bool{false, true} {
		for _, c := range []struct{ inner, outer, want uint8 }{
			{ect0, ce, ce}, {ect1, ce, ce}, {ect0, ect1, ect1}, {ect1, ect0, ect1}, {ce, notECT, ce}, {notECT, ect0, notECT},
		} {
			e.remote.send(outer{class: 10<<2 | c.outer}, inner{ipv4: ipv4, class: expedited | c.inner}.geneve())
			e.device.requireDelivered(inner{ipv4: ipv4, class: expedited | c.want}.bytes())
		}
	}
}

func TestCongestionDropsAPacketThatCannotBeMarked(t *testing.T) {
	e := newEnd(t)
	e.remote.send(outer{class: ce}, inner{class: notECT}.geneve())
	e.requireDrops(drops{drop.ECN: 1})
	e.requireNothingDelivered()
	e.requireCounters(datapath.Counters{RxDropped: 1})
}

func TestControlMessagesGoToTheControlPlane(t *testing.T) {
	e := newEnd(t, down)
	e.remote.send(zero, keepalive)
	e.remote.send(calculated, keepalive)
	waitFor(t, "control messages", e.control.messageCount, 2)
	e.requireNothingDelivered()
	e.requireDrops(nil)
	if got := e.control.messages[0]; !bytes.Equal(got, keepalive) {
		t.Errorf("the control plane got %x, want %x", got, keepalive)
	}
}

func TestControlPlaneTakesInnerPacketsOnlyFromAStandardPeer(t *testing.T) {
	e := newEnd(t)
	e.whilePaused(func() { e.control.takes = packet4 })
	e.remote.send(zero, geneve(typeIPv4, packet4))
	e.device.requireDelivered(packet4)

	e.set(standard)
	e.remote.send(zero, geneve(typeIPv4, packet4), geneve(typeIPv6, packet6))
	e.device.requireDelivered(packet6)
	e.requireDrops(nil)
}

func TestChecksummedLimitSparesZeroAndKeepalives(t *testing.T) {
	e := newEnd(t, standard, func(e *datapath.Entry) { e.ChecksummedLimit = limit.Rate{PerSecond: 1, Burst: 2} })
	data, answer := geneve(typeIPv6, packet6), geneve(typeIPv4, packet4)
	// Sent together, these are all judged long before the limit allows another.
	e.whilePaused(func() {
		e.control.takes = packet4
		e.remote.send(calculated, data, data, answer, keepalive, data, data, data)
		e.remote.send(zero, data, data, data, data)
	})
	e.requireCounters(datapath.Counters{RxPackets: 6, RxBytes: 6 * uint64(len(packet6)), RxDropped: 3})
	waitFor(t, "control messages", e.control.messageCount, 1)
	e.requireDrops(drops{drop.RateLimited: 3})
}

func TestPacketsThatTheDeviceRefusesAreCounted(t *testing.T) {
	e := newEnd(t)
	must(t, e.device.delivered.Close())
	e.remote.send(zero, geneve(typeIPv6, packet6))
	e.requireCounters(datapath.Counters{RxPackets: 1, RxBytes: uint64(len(packet6)), RxUndelivered: 1})
}

// refusingPort returns a port that no other program can take, and that answers with Port Unreachable.
func refusingPort(t *testing.T) uint16 {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	must(t, unix.Bind(fd, &unix.SockaddrInet6{Addr: loopback.As16()}))
	self, err := unix.Getsockname(fd)
	must(t, err)
	must(t, unix.Connect(fd, self)) // it now matches no datagram but its own
	return uint16(self.(*unix.SockaddrInet6).Port)
}

func TestICMPErrorsGoToThePeerThatTheyAreAbout(t *testing.T) {
	refusing := netip.AddrPortFrom(loopback, refusingPort(t))
	e := newEnd(t, func(e *datapath.Entry) { e.RemotePort = refusing.Port() })
	e.device.send(packet4)
	waitFor(t, "errors about no peer", e.port.StrayICMP.Load, 1)

	e.whilePaused(func() { e.setPeerAt(refusing) })
	e.device.send(packet6)
	waitFor(t, "errors about the peer", e.control.icmpCount, 1)
	const unreachable, port = 1, 4
	if got := e.control.icmp[0]; got.Type != unreachable || got.Code != port || !bytes.Equal(got.Payload, geneve(typeIPv6, packet6)) {
		t.Errorf("the control plane got %+v, want Port Unreachable for the second packet", got)
	}
}
