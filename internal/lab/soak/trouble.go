package main

import (
	"os"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

type kind int

const (
	fault kind = iota
	reload
	restart
	kinds
)

// trouble is something that happens to a bed. It is over when cause returns.
type trouble struct {
	name  string
	kind  kind
	cause func(*bed)
}

// commonTroubles come to every bed.
var commonTroubles = []trouble{
	{"random loss", fault, func(b *bed) { b.endure(b.network.Router.Drop(lab.Percent(b.between(1, 20)))) }},
	{"dead path", fault, func(b *bed) { b.endure(b.network.Router.Drop()) }},
	{"labels rewritten", fault, func(b *bed) { b.endure(b.network.Router.SetLabel(b.random.Uint32N(1 << 20))) }},
	{"payloads corrupted", fault, (*bed).corruptPayloads},
	{"device deleted", fault, (*bed).deleteDevice},
	{"peer stopped", restart, (*bed).stopAndStartPeer},
	{"peer restarted", restart, func(b *bed) { b.requireNoLoss(b.peer.Restart) }},
	{"peer killed", restart, func(b *bed) { b.requireNoLoss(func() { b.peer.Kill(); b.peer.Start() }) }},
}

// fixedTroubles are for the beds whose ends have one address each, and keep it.
var fixedTroubles = []trouble{
	{"zero dropped one way", fault, func(b *bed) { b.endure(b.network.Router.DropZeroFrom(b.eitherEnd())) }},
	{"large packets dropped", fault, func(b *bed) { b.endure(b.network.Router.Drop(lab.LongerThan(b.between(1280, 1499)))) }},
	{"keepalives corrupted", fault, (*bed).corruptKeepalives},
	{"smaller path MTU", fault, (*bed).shrinkPath},
	{"forged reports", fault, (*bed).forgeReports},
	{"tunnels come and go", reload, (*bed).addAndRemoveTunnels},
	{"zero off and on", reload, (*bed).toggleZero},
	{"broken file", reload, (*bed).reloadBrokenFile},
}

func (b *bed) between(least, most int) int { return least + b.random.IntN(most-least+1) }

func (b *bed) eitherEnd() *lab.Daemon { return []*lab.Daemon{b.steady, b.peer}[b.random.IntN(2)] }

// linger lasts long enough, at its longest, for a dead path to go down.
func (b *bed) linger() { time.Sleep(time.Duration(b.between(1000, 5000)) * time.Millisecond) }

func (b *bed) endure(f *lab.Fault) (hits uint64) {
	b.linger()
	f.Remove()
	return f.Hits()
}

// corruptPayloads changes one byte past all headers, which even a 16-bit inner checksum is sure to catch.
func (b *bed) corruptPayloads() {
	const headers, shortestPayload = 128, 1000
	offset := b.between(headers, shortestPayload)
	bits := byte(b.between(1, 255))
	b.outcome.corrupted += b.endure(b.network.Router.Corrupt(offset, bits, lab.Data(), lab.Percent(b.between(2, 10))))
}

func (b *bed) corruptKeepalives() {
	offset := b.between(0, 23)
	bits := byte(b.between(1, 255))
	b.outcome.corrupted += b.endure(b.network.Router.Corrupt(offset, bits, lab.From(b.eitherEnd()), lab.Control(), lab.ZeroChecksum()))
}

func (b *bed) shrinkPath() {
	b.network.SetPathMTU(b.between(1280, 1499))
	b.linger()
	b.network.SetPathMTU(1500)
}

func (b *bed) forgeReports() {
	quote := lab.Outer(b.steady, b.peer, lab.Geneve(1, lab.TypeIPv6, make([]byte, 1400)))
	for range 200 {
		b.network.Router.ForgeTooBig(quote, b.random.Uint32N(2000))
		b.network.Router.ForgeUnreachable(quote, uint8(b.between(0, 6)))
		time.Sleep(10 * time.Millisecond)
	}
}

func (b *bed) deleteDevice() {
	b.steady.DeleteLink([]string{lab.Device, tapDevice}[b.random.IntN(2)])
	b.linger()
}

// addAndRemoveTunnels adds one tunnel to the busy path, and one with a port and a path of its own.
func (b *bed) addAndRemoveTunnels() {
	ends := []*lab.Daemon{b.steady, b.peer}
	kept := len(b.steady.Config.Tunnels)
	port := b.between(7000, 7999)
	for _, d := range ends {
		d.Reload(lab.AddTunnel(lab.Table{"name": "spare0", "vni": 3, "key_file": d.Config.Tunnels[0]["key_file"]}),
			lab.AddTunnel(lab.Table{"name": "spare1", "mode": "tap", "port": port}))
	}
	b.linger()
	for _, d := range ends {
		d.Reload(func(c *lab.Config) { c.Tunnels = c.Tunnels[:kept] })
	}
}

func (b *bed) toggleZero() {
	b.steady.Reload(lab.SetZero([]string{"send_ports", "receive_ports"}[b.random.IntN(2)], nil))
	b.linger()
	b.steady.Reload(lab.ZeroOn(lab.Port))
}

func (b *bed) reloadBrokenFile() {
	b.steady.Configure(lab.SetDaemon("no_such_key", 1))
	if b.steady.Command("reload").ExitCode == 0 {
		b.t.Fatalf("a broken file was reloaded")
	}
	b.linger()
	b.steady.Reload(lab.SetDaemon("no_such_key", nil))
}

// requireNoLoss wants every datagram to arrive that is sent while the peer's daemon changes.
func (b *bed) requireNoLoss(change func()) {
	for _, d := range []*lab.Daemon{b.steady, b.peer} {
		d.WaitFor(recovery, "the last trouble to pass", func(s tunnel.TunnelStatus) bool { return s.State == "up" && s.Step == "" })
	}
	for _, f := range b.flows {
		f.WaitWhole(recovery)
	}
	start := time.Now()
	change()
	end := time.Now().Add(time.Second)
	time.Sleep(2 * time.Second)
	for _, f := range b.flows {
		if d := f.SentBetween(start, end); d.Lost > 0 {
			b.t.Fatalf("%d of %d datagrams were lost to a restart; the status is %+v", d.Lost, d.Sent, b.peer.Status())
		}
	}
}

// stopAndStartPeer leaves nothing to adopt.
func (b *bed) stopAndStartPeer() {
	b.peer.Signal(os.Interrupt)
	must(b.t, "stop the peer", b.peer.WaitExit(lab.Patience))
	b.peer.Configure(lab.SetDaemon("datapath", []tunnel.Datapath{tunnel.DatapathKernel, tunnel.DatapathSocket}[b.random.IntN(2)]))
	b.linger()
	b.peer.Start()
}
