package socket_test

import (
	"bytes"
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/datapath"
	"github.com/udptund/udptund/internal/datapath/drop"
)

const segmentSize = 1000

// tcpTrain makes four full segments and a short one.
var tcpTrain = inner{tcp: true, payload: pattern(4*segmentSize + 321)}

var tcpTrains = map[string]inner{
	"IPv6":         tcpTrain,
	"IPv4":         {tcp: true, ipv4: true, payload: tcpTrain.payload},
	"tagged frame": {tcp: true, framed: true, vlans: 1, payload: tcpTrain.payload},
}

func carrying(p inner) option { return func(e *datapath.Entry) { e.TAP = p.framed } }

// requireSplit sends a train, and checks each segment that the peer gets.
func (e *end) requireSplit(p inner, o outer) {
	e.t.Helper()
	e.device.sendRaw(0, withVirtio(p.train(segmentSize)))
	for _, segment := range p.segments(segmentSize) {
		e.remote.requireSent(o, segment.geneve())
	}
}

func (d *fakeDevice) requireTrain(p inner, size int) {
	d.t.Helper()
	wantHeader, want := p.train(size)
	if header, got := d.receive(); header != wantHeader || !bytes.Equal(got, want) {
		d.t.Fatalf("the device got %+v and %d bytes, want %+v and the %d of the train", header, len(got), wantHeader, len(want))
	}
}

func encapsulated(segments []inner) (payloads [][]byte) {
	for _, segment := range segments {
		payloads = append(payloads, segment.geneve())
	}
	return payloads
}

func TestTrainIsSentAsSegments(t *testing.T) {
	trains := map[string]inner{"UDP": {payload: tcpTrain.payload}}
	maps.Copy(trains, tcpTrains)
	for name, p := range trains {
		t.Run(name, func(t *testing.T) {
			e := newEnd(t, carrying(p))
			e.requireSplit(p, calculated)
			e.set(sendZero)
			e.requireSplit(p, zero)
			e.requireCounters(datapath.Counters{TxPackets: 2 * 5, TxBytes: 2 * totalBytes(p.segments(segmentSize))})
		})
	}
}

func TestEachSegmentHasItsOwnCRC(t *testing.T) {
	e := newEnd(t, crcAll, sendZero)
	e.device.sendRaw(0, withVirtio(tcpTrain.train(segmentSize)))
	for _, segment := range tcpTrain.segments(segmentSize) {
		e.remote.requireSent(zero, geneveWithCRC(typeIPv6, segment.bytes()))
	}
	e.requireCRCCounts(crcCounts{sent: 5})
}

func TestTrainOfOversizeSegmentsDrawsOneError(t *testing.T) {
	e := newEnd(t)
	e.device.sendRaw(0, withVirtio(tcpTrain.train(1440)))
	e.requireDrops(drops{drop.TooBig: 4})
	if replies := e.device.takeDelivered(); replies != 1 {
		t.Errorf("the train drew %d errors, want 1", replies)
	}
}

func TestUDPGSOIsUsedUnlessTheEntryForbidsIt(t *testing.T) {
	e := newEnd(t)
	e.requireSplit(tcpTrain, calculated)
	if e.remote.segmented != 1 {
		t.Fatalf("the train took %d sends with GSO, want 1", e.remote.segmented)
	}
	e.set(func(e *datapath.Entry) { e.Unsegmented = true })
	e.requireSplit(tcpTrain, calculated)
	if e.remote.segmented != 1 {
		t.Error("GSO was used though the entry forbids it")
	}
}

func TestFailedUDPGSOLosesNothingAndStaysOff(t *testing.T) {
	e := newEnd(t)
	// Linux refuses GSO on a socket that omits checksums, but sends single datagrams.
	omitChecksums := func(on int) {
		for _, s := range e.port.Sockets.Sockets() {
			must(t, unix.SetsockoptInt(s.FD, unix.IPPROTO_UDP, unix.UDP_NO_CHECK6_TX, on))
		}
	}
	omitChecksums(1)
	e.requireSplit(tcpTrain, zero)
	omitChecksums(0)
	e.requireSplit(tcpTrain, calculated)

	e.requireDrops(nil)
	e.pause()
	if e.remote.segmented != 0 {
		t.Error("GSO was tried again at once")
	}
	if n := strings.Count(e.log.String(), "segmentation offload failed"); n != 1 {
		t.Errorf("the failure was logged %d times, want once:\n%s", n, &e.log)
	}
}

func TestSegmentsAreMergedForTheDevice(t *testing.T) {
	for name, p := range tcpTrains {
		t.Run(name, func(t *testing.T) {
			e, segments := newEnd(t, carrying(p)), p.segments(segmentSize)
			e.remote.sendJoined(encapsulated(segments)...)
			e.device.requireTrain(p, segmentSize)
			e.requireCounters(datapath.Counters{RxPackets: 5, RxBytes: totalBytes(segments)})
		})
	}
}

// The host does not check a merged train's checksum, so a damaged segment must reach it alone.
func TestMergingDoesNotHideDamage(t *testing.T) {
	e, payloads := newEnd(t), encapsulated(tcpTrain.segments(segmentSize)[:3])
	payloads[2] = flip(payloads[2], 500, 1)
	e.remote.sendJoined(payloads...)
	e.device.requireTrain(inner{tcp: true, payload: tcpTrain.payload[:2*segmentSize]}, segmentSize)
	e.device.requireDelivered(payloads[2][8:])
}

// A kernel tunnel on a virtual link sends a whole train in one datagram.
func TestUnsplitTCPTrainIsCountedAsSegments(t *testing.T) {
	const size = deviceMTU - 40 - 20
	e, p := newEnd(t, standard), tcpTrain
	p.unfinished = true
	e.remote.send(zero, p.geneve())
	e.device.requireTrain(p, size)
	e.requireCounters(datapath.Counters{RxPackets: 4, RxBytes: totalBytes(p.segments(size)), RxUnsplit: 1})
}

// Such a datagram comes with a segment size, just like datagrams that GRO has joined.
func TestUnsplitUDPTrainIsNotCutApart(t *testing.T) {
	e, p := newEnd(t, standard), inner{payload: tcpTrain.payload, unfinished: true}
	e.remote.sendJoined(slices.Collect(slices.Chunk(p.geneve(), segmentSize))...)
	e.device.requireTrain(p, segmentSize)
	e.requireCounters(datapath.Counters{RxPackets: 5, RxBytes: totalBytes(p.segments(segmentSize))})
}

func TestJoinedControlMessagesAreTakenApart(t *testing.T) {
	e := newEnd(t)
	e.remote.sendJoined(keepalive, keepalive, keepalive)
	waitFor(t, "control messages", e.control.messageCount, 3)
}

// Damage can make a checksum look unfinished, and the host would then take the packet on trust.
func TestUnfinishedChecksumNeedsAnOuterCheckFromAPeerThatFinishesThem(t *testing.T) {
	e, p := newEnd(t), inner{payload: pattern(100), unfinished: true}
	for range 64 {
		e.remote.send(zero, geneve(typeIPv6, packet6))
		e.device.requireDelivered(packet6)
	}
	e.remote.send(zero, p.geneve())
	e.device.requireDelivered(p.bytes())

	e.remote.send(calculated, p.geneve())
	if header, _ := e.device.receive(); header.Flags != unix.VIRTIO_NET_HDR_F_NEEDS_CSUM {
		t.Errorf("the device got %+v, want the checksum left to the host", header)
	}
}
