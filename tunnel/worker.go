package tunnel

import (
	"errors"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/device"
	"github.com/udptund/udptund/internal/encap"
	"github.com/udptund/udptund/internal/flowlabel"
	"github.com/udptund/udptund/internal/packet"
	"github.com/udptund/udptund/internal/poll"
	"github.com/udptund/udptund/internal/udpport"
)

// The socket path:
//
//	device queue i → worker i: classify, label, encapsulate → UDP
//	UDP lane i     → worker i: admit, check, coalesce       → device
//
// The kernel keeps a flow on one queue and one lane, so flows run side by side and stay in order.
// One more worker reads the control sockets, so that keepalives never wait behind data.

// worker is one goroutine's buffers. It takes no lock and allocates nothing for a packet.
type worker struct {
	lane    int
	loop    *poll.Loop
	log     hclog.Logger
	hashKey *flowlabel.Key

	reader   *device.Reader
	sender   *udpport.Sender
	receiver *udpport.Receiver
	writer   device.Writer

	header    [encap.MaxLen]byte
	icmpError [packet.MaxErrorLen]byte
	// format is that of the port being read.
	format encap.Format
}

type workers struct {
	data    []*worker
	control *worker
}

func newWorkers(log hclog.Logger, hashKey *flowlabel.Key) (*workers, error) {
	ws := &workers{}
	var err error
	// The control worker counts with lane 0 the rare data that strays to it.
	if ws.control, err = newWorker(0, log, hashKey); err != nil {
		return nil, err
	}
	for lane := range poll.Workers() {
		w, err := newWorker(lane, log, hashKey)
		if err != nil {
			ws.close()
			return nil, err
		}
		w.reader, w.sender = device.NewReader(), udpport.NewSender(lane)
		ws.data = append(ws.data, w)
	}
	return ws, nil
}

func newWorker(lane int, log hclog.Logger, hashKey *flowlabel.Key) (*worker, error) {
	w := &worker{lane: lane, log: log, hashKey: hashKey}
	var err error
	if w.receiver, err = udpport.NewReceiver(w.holdsOnePacket); err != nil {
		return nil, err
	}
	if w.loop, err = poll.New(); err != nil {
		w.receiver.Close()
		return nil, err
	}
	return w, nil
}

func (ws *workers) count() int { return len(ws.data) }

func (ws *workers) close() {
	for _, w := range append(ws.data, ws.control) {
		w.loop.Close()
		w.receiver.Close()
	}
}

func (ws *workers) of(s *udpport.Socket) *worker {
	if s.Lane == udpport.ControlLane {
		return ws.control
	}
	return ws.data[s.Lane]
}

func (ws *workers) readPort(p *port) (err error) {
	for _, s := range p.sockets.Sockets() {
		w := ws.of(s)
		err = errors.Join(err, w.loop.Add(s.FD, func(failed bool) bool {
			w.receive(p, s, failed)
			return true
		}))
	}
	return err
}

func (ws *workers) forgetPort(p *port) {
	for _, s := range p.sockets.Sockets() {
		ws.of(s).loop.Remove(s.FD)
	}
}

// readDevice calls gone if the device is deleted.
func (ws *workers) readDevice(t *tunnel, dev *device.Device, gone func()) (err error) {
	for queue, fd := range dev.Queues() {
		w := ws.data[queue]
		err = errors.Join(err, w.loop.Add(fd, func(bool) bool {
			exists := w.send(t, dev, queue)
			if !exists {
				t.deviceGone.Store(true)
				gone()
			}
			return exists
		}))
	}
	return err
}

func (ws *workers) forgetDevice(dev *device.Device) {
	for queue, fd := range dev.Queues() {
		ws.data[queue].loop.Remove(fd)
	}
}
