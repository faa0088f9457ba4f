package overlay

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/udptund/udptund/internal/host/udpport"
)

// The bits of a socket's key in bpf/state.h.
const (
	socketZero = 1
	socketKeys = 4
)

// Handler is told what the programs see, on several goroutines. What it is given is valid only during the call.
type Handler interface {
	// Sent tells of a packet to a remote end that has no End, and of the link that it left by.
	Sent(key Key, link int, counters Counters)
	// Outside tells of a packet that came from outside the prefixes. Few of them are told of.
	Outside(key Key)
	Control(key Key, link int, d *udpport.Datagram)
	ICMP(key Key, sourcePort uint16, e *udpport.ICMPError)
}

// inbox reads all that the programs pass to the daemon.
type inbox struct {
	sightings, reports *ringbuf.Reader
	sockets            []*udpport.Diverted
	reading            sync.WaitGroup
}

func newInbox(objects *bpfObjects) (*inbox, error) {
	in := &inbox{}
	if err := in.open(objects); err != nil {
		in.close()
		return nil, fmt.Errorf("listening to the eBPF programs: %w", err)
	}
	return in, nil
}

func (in *inbox) open(objects *bpfObjects) (err error) {
	in.sightings, err = ringbuf.NewReader(objects.Sightings)
	if err != nil {
		return err
	}
	in.reports, err = ringbuf.NewReader(objects.Reports)
	if err != nil {
		return err
	}
	for key := range uint32(socketKeys) {
		socket, err := udpport.OpenDiverted(key&socketZero != 0)
		if err != nil {
			return err
		}
		in.sockets = append(in.sockets, socket)
		if err := objects.Sockets.Put(key, uint64(socket.FD)); err != nil {
			return err
		}
	}
	return nil
}

func (in *inbox) start(h Handler) {
	in.reading.Go(func() { readRing(in.sightings, func(s *bpfSighting) { passSighting(h, s) }) })
	in.reading.Go(func() { readRing(in.reports, func(r *bpfReport) { passReport(h, r) }) })
	for _, socket := range in.sockets {
		in.reading.Go(func() {
			socket.Read(func(to netip.AddrPort, link int, d *udpport.Datagram) {
				h.Control(Key{Local: to.Addr(), Remote: d.Source.Addr(), Port: to.Port()}, link, d)
			})
		})
	}
}

func readRing[T any](ring *ringbuf.Reader, pass func(*T)) {
	var record ringbuf.Record
	for {
		err := ring.ReadInto(&record)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if err == nil && uintptr(len(record.RawSample)) >= unsafe.Sizeof(*new(T)) {
			pass((*T)(unsafe.Pointer(&record.RawSample[0])))
		}
	}
}

func passSighting(h Handler, s *bpfSighting) {
	if s.Outside {
		h.Outside(keyOf(&s.End))
		return
	}
	counters := Counters{TxPackets: uint64(s.Packets), TxBytes: uint64(s.Bytes)}
	if s.Zero {
		counters.TxZero = counters.TxPackets
	}
	h.Sent(keyOf(&s.End), int(s.Link), counters)
}

func passReport(h Handler, r *bpfReport) {
	key := keyOf(&r.End)
	h.ICMP(key, r.SourcePort, &udpport.ICMPError{
		Type: r.Type, Code: r.Code, Info: r.Info, Router: addressOf(r.Router),
		Destination: netip.AddrPortFrom(key.Remote, key.Port), Label: r.Label, Payload: r.Quote[:r.QuoteLen],
	})
}

// close does nothing if in is nil.
func (in *inbox) close() {
	if in == nil {
		return
	}
	for _, ring := range []*ringbuf.Reader{in.sightings, in.reports} {
		if ring != nil {
			_ = ring.Close()
		}
	}
	for _, socket := range in.sockets {
		socket.Close()
	}
	in.reading.Wait()
}
