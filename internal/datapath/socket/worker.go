package socket

import (
	"errors"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/host/device"
	"github.com/udptund/udptund/internal/host/poll"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
	"github.com/udptund/udptund/internal/wire/flowlabel"
	"github.com/udptund/udptund/internal/wire/packet"
)

// worker is one goroutine's buffers. It takes no lock and allocates nothing for a packet.
type worker struct {
	queue   int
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

// Workers serve any number of ports and devices.
type Workers struct {
	data    []*worker
	control *worker
	closing sync.Once
}

// Start starts the workers, which label flows with hashKey.
func Start(log hclog.Logger, hashKey *flowlabel.Key) (*Workers, error) {
	ws := &Workers{}
	var err error
	// The control worker counts with queue 0 the rare data that strays to it.
	ws.control, err = newWorker(0, log, hashKey)
	if err != nil {
		return nil, err
	}
	for queue := range poll.Workers() {
		w, err := newWorker(queue, log, hashKey)
		if err != nil {
			ws.Close()
			return nil, err
		}
		w.reader = device.NewReader()
		w.sender = udpport.NewSender(queue)
		ws.data = append(ws.data, w)
	}
	return ws, nil
}

func newWorker(queue int, log hclog.Logger, hashKey *flowlabel.Key) (*worker, error) {
	w := &worker{queue: queue, log: log, hashKey: hashKey}
	var err error
	w.receiver, err = udpport.NewReceiver(w.holdsOnePacket)
	if err != nil {
		return nil, err
	}
	w.loop, err = poll.New()
	if err != nil {
		w.receiver.Close()
		return nil, err
	}
	return w, nil
}

// Queues is the number of queues that a device or port should have.
func (ws *Workers) Queues() int { return len(ws.data) }

// Close ends the workers, once each has passed on what it has read.
func (ws *Workers) Close() {
	ws.closing.Do(func() {
		for _, w := range append(ws.data, ws.control) {
			w.loop.Close()
			w.receiver.Close()
		}
	})
}

func (ws *Workers) of(s *udpport.Socket) *worker {
	if s.Queue == udpport.ControlQueue {
		return ws.control
	}
	return ws.forQueue(s.Queue)
}

// forQueue allows for a device or port of a daemon that had more workers.
func (ws *Workers) forQueue(queue int) *worker { return ws.data[queue%len(ws.data)] }

// ReadPort starts to read a port. After an error, none of it is read.
func (ws *Workers) ReadPort(p *Port) (err error) {
	for _, s := range p.Sockets.Sockets() {
		w := ws.of(s)
		err = errors.Join(err, w.loop.Add(s.FD, func(failed bool) bool {
			w.receive(p, s, failed)
			return true
		}))
	}
	if err != nil {
		ws.ForgetPort(p)
	}
	return err
}

// ForgetPort returns once no worker reads the port.
func (ws *Workers) ForgetPort(p *Port) {
	for _, s := range p.Sockets.Sockets() {
		ws.of(s).loop.Remove(s.FD)
	}
}

// ReadDevice starts to read a device, and calls gone if it is deleted. After an error, none of it is read.
func (ws *Workers) ReadDevice(t *Tunnel, dev *device.Device, gone func()) (err error) {
	for queue, fd := range dev.Queues() {
		w := ws.forQueue(queue)
		err = errors.Join(err, w.loop.Add(fd, func(bool) bool {
			exists := w.send(t, dev, queue)
			if !exists {
				gone()
			}
			return exists
		}))
	}
	if err != nil {
		ws.ForgetDevice(dev)
	}
	return err
}

// ForgetDevice returns once no worker reads the device.
func (ws *Workers) ForgetDevice(dev *device.Device) {
	for queue, fd := range dev.Queues() {
		ws.forQueue(queue).loop.Remove(fd)
	}
}
