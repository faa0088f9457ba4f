package fake

import (
	"bytes"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/socket"
	"github.com/udptund/udptund/internal/host/udpport"
	"github.com/udptund/udptund/internal/wire/encap"
)

type port struct {
	host   *Host
	local  netip.AddrPort
	socket *socket.Port

	reading, sendZero, receiveZero bool
}

func (s hostSystem) OpenPort(key system.PortKey, _ bool) (system.Port, error) {
	if err := s.attempt(OpenPort); err != nil {
		return nil, err
	}
	defer s.lock()()
	if key.Local.Port() == 0 {
		s.lastPort++
		key = key.At(s.lastPort)
	}
	if s.linkOf(key.Local.Addr()) == nil {
		return nil, unix.EADDRNOTAVAIL
	}
	if s.ports[key.Local] != nil {
		return nil, unix.EADDRINUSE
	}
	p := &port{host: s.Host, local: key.Local, socket: socket.NewPort(key.Local.Port(), nil)}
	s.ports[key.Local] = p
	return p, nil
}

// OpenPorts counts the ports that are open.
func (h *Host) OpenPorts() int {
	defer h.lock()()
	return len(h.ports)
}

func (s hostSystem) PollChecksumErrors([]uint16) system.ChecksumErrors {
	defer s.lock()()
	polled := system.ChecksumErrors{Rise: uint64(len(s.zeroDropped)), Sample: s.zeroDropped}
	s.zeroDropped = nil
	return polled
}

func (p *port) Read() error {
	err := p.host.attempt(ReadPort)
	defer p.host.lock()()
	p.reading = err == nil
	return err
}

func (p *port) SetZero(send, receive bool) error {
	defer p.host.lock()()
	p.sendZero = send
	p.receiveZero = receive
	return nil
}

func (p *port) Close() {
	defer p.host.lock()()
	delete(p.host.ports, p.local)
}

func (p *port) SendControl(to udpport.Destination, payload []byte) (uint32, error) {
	defer p.host.lock()()
	return to.Label, p.send(Packet{
		To: netip.AddrPortFrom(to.Addr, to.Port), Label: to.Label, TrafficClass: to.TrafficClass, Zero: to.Zero,
		Size: encap.OuterLen + len(payload), Payload: bytes.Clone(payload),
	})
}

// send is for the holder of the lock.
func (p *port) send(packet Packet) error {
	packet.From = p.local
	packet.Link = p.host.linkOf(p.local.Addr())
	packet.Zero = packet.Zero && p.sendZero
	switch {
	case p.host.ports[p.local] != p:
		return unix.EBADF
	case packet.Link == nil:
		return unix.EADDRNOTAVAIL
	case packet.Size > packet.Link.mtu:
		return unix.EMSGSIZE
	}
	p.host.network.send(packet)
	return nil
}

// accepts is for the holder of the lock.
func (p *port) accepts(packet *Packet) bool {
	if packet.Zero && !p.receiveZero {
		p.host.zeroDropped = append(p.host.zeroDropped, udpport.ZeroDatagram{Source: packet.From, Destination: packet.To})
		return false
	}
	return p.reading
}

func (p *port) receive(packet *Packet) {
	d := udpport.Datagram{Source: packet.From, Label: packet.Label, TrafficClass: packet.TrafficClass, Zero: packet.Zero, Payload: packet.Payload}
	if entry := p.socket.Admit(time.Now(), &d); entry != nil {
		p.host.deliver(entry, packet.Size-encap.OuterLen-len(packet.Payload))
	}
}

func (p *port) Local() netip.AddrPort      { return p.local }
func (p *port) Socket() *socket.Port       { return p.socket }
func (*port) SetLink(int) error            { return nil }
func (*port) SetOffloads(bool)             {}
func (*port) SuspendGRO(bool)              {}
func (*port) Discard(bool)                 {}
func (*port) KernelLabel() (uint32, error) { return 1, nil }
func (*port) PickedLabel() uint32          { return 0 }
func (*port) Overflows() uint64            { return 0 }
func (*port) Backlog() uint64              { return 0 }
