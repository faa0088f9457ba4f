package pool

import (
	"github.com/udptund/udptund/internal/core/system"
	"github.com/udptund/udptund/internal/datapath/socket"
)

// Listener keeps a port open for a tunnel whose peer roams.
type Listener struct {
	Port *Port

	pool        *Pool
	link        int
	vni         uint32
	receiveZero bool
	roaming     *socket.Roaming
}

// Listen returns a Listener on a port that OpenPorts has opened. It hears nothing until Admit.
func (p *Pool) Listen(key system.PortKey) *Listener {
	l := &Listener{Port: p.ports[key], pool: p}
	l.Port.listeners[l] = true
	return l
}

// SetLink names the link that the port must send by, or with 0 none. It comes before Settle.
func (l *Listener) SetLink(link int) {
	l.pool.changeLink(l.Port.address, l.link, link)
	l.link = link
}

// Admit says where the port's packets for a VNI go. It comes before Publish.
func (l *Listener) Admit(vni uint32, receiveZero bool, roaming *socket.Roaming) {
	l.vni = vni
	l.receiveZero = receiveZero
	l.roaming = roaming
	l.pool.changedPorts[l.Port] = true
}

// Close undoes Listen.
func (l *Listener) Close() {
	l.SetLink(0)
	delete(l.Port.listeners, l)
	l.pool.changedPorts[l.Port] = true
}
