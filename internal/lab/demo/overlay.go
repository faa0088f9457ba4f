package demo

import (
	"errors"
	"io"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

var overlaySteps = []step{
	{"Without udptund, one of eight parallel links dies", (*demo).plainDeadLeg},
	{"Without udptund, the router drops zero checksums", (*demo).plainDropsZero},
	{"udptund starts on both hosts, under traffic", (*demo).startOverlay},
	{"With udptund, one of eight parallel links dies", (*demo).healDeadLeg},
	{"With udptund, the router drops zero checksums", (*demo).healDropsZero},
	{"The router is mended, and udptund stops, under traffic", (*demo).stopOverlay},
}

// RunOverlay is Run for the demo of overlays.
func RunOverlay(out, log io.Writer) error {
	binary, err := thisProgram()
	if err != nil {
		return err
	}
	if !privileged() {
		return errors.New("an overlay needs eBPF, which a user namespace cannot load; " + needRoot)
	}
	const next = "To do this on real hosts, add an [[overlay]] with your VXLAN port and peers to the config."
	return script{(*demo).introduceOverlay, overlaySteps, next}.play(binary, out, log)
}

func (d *demo) introduceOverlay() {
	d.net.ConnectVXLAN(lab.Zero)
	d.net.A.WaitReachable(d.net.B.Inner6)
	d.out.line("%s: the kernel's own VXLAN, in private network namespaces", "udptund demo overlay")
	d.drawNetwork()
	d.out.note("      └╌╌╌╌ kernel VXLAN, zero checksums ╌╌╌╌╌╌┘")
}

// startFlows returns 64 flows from a to b, once they all arrive.
func (d *demo) startFlows() *lab.Flows {
	flows := lab.StartLegFlows(d.net.A, d.net.B)
	flows.WaitWhole(lab.Patience)
	return flows
}

// countLabels returns the number of outer flow labels that the flows use.
func (d *demo) countLabels(flows *lab.Flows) int {
	capture := d.net.Router.Capture()
	defer capture.Stop()
	flows.WaitWhole(lab.Patience)
	return len(flows.Among(capture.Packets()).Labels())
}

func (d *demo) plainDeadLeg() {
	flows := d.startFlows()
	labels := d.countLabels(flows)
	d.require(labels == 1, "plain VXLAN used %d flow labels", labels)
	d.out.result("64 UDP flows share %d flow label, so the routers put them all on one link", labels)
	d.showDark(flows, d.net.KillLeg(d.net.BusiestLeg(), lab.UDP()))
}

func (d *demo) plainDropsZero() {
	flows := d.startFlows()
	d.showDark(flows, d.net.Router.DropZeroFrom(d.net.A))
}

// showDark watches flows under a fault that nothing heals, and then ends both.
func (d *demo) showDark(flows *lab.Flows, fault *lab.Fault) {
	const watched = 2 * time.Second
	fault.WaitHit()
	start := time.Now()
	time.Sleep(watched)
	flows.Stop()
	fault.Remove()
	got := flows.SentBetween(start, start.Add(watched))
	d.require(got.Lost > 0 && got.Lost == got.Sent, "the fault cost only %d of %d datagrams", got.Lost, got.Sent)
	d.out.result("VXLAN stays dark: all %d datagrams of the next %s were lost", got.Sent, duration(watched))
}

func (d *demo) startOverlay() {
	const enough = 60 // Two flows may well share a label.
	flows := d.startFlows()
	d.a = d.net.Start(d.net.A, lab.Overlay())
	d.b = d.net.Start(d.net.B, lab.Overlay())
	for _, w := range d.a.Overlay().Warnings {
		d.require(d.a.Overlay().Active, "%s", w.Detail)
	}
	d.a.WaitPeerTested(d.b.Addr)
	labels := d.countLabels(flows)
	report := flows.Stop()

	d.require(labels >= enough && report.Lost == 0, "the flows used %d labels: %+v", labels, report)
	d.out.result("a found its peer %v from the traffic; no device was changed", d.b.Addr)
	d.out.result("the 64 flows now have %d flow labels, and all %d datagrams arrived", labels, report.Sent)
}

func (d *demo) healDeadLeg() {
	flows := d.startFlows()
	leg := d.net.BusiestLeg()

	broken := time.Now()
	dead := d.net.KillLeg(leg, lab.UDP())
	took, healed := flows.WaitHealed(broken, time.Second, lab.Patience)
	report := flows.Stop()
	peer := d.a.Peer(d.b.Addr)
	dead.Remove()

	d.require(healed && peer.Legs.Rerouted, "the flows did not heal: %+v", report)
	d.out.result("a moved its flows to labels that pass; all 64 were whole again after %s", duration(took))
	for _, w := range peer.Warnings {
		d.out.remark("a's status says: " + w.Detail)
	}
}

func (d *demo) healDropsZero() {
	flows := d.startFlows()

	broken := time.Now()
	d.dropZero = d.net.Router.DropZeroFrom(d.a)
	took, healed := flows.WaitHealed(broken, time.Second, lab.Patience)
	report := flows.Stop()

	d.require(healed, "the flows did not heal: %+v", report)
	d.a.WaitPeer(d.b.Addr, lab.Patience, "added checksums", func(p tunnel.OverlayPeerStatus) bool {
		return p.Reason == "path_drops_zero" && p.Counters.TxChecksumsAdded > 0
	})
	d.out.result("a adds checksums for this peer; all 64 flows were whole again after %s", duration(took))
	d.out.remark("a's status says: " + d.a.Peer(d.b.Addr).Detail)
}

func (d *demo) stopOverlay() {
	d.dropZero.Remove()
	flows := d.startFlows()

	d.a.Stop()
	d.b.Stop()

	labels := d.countLabels(flows)
	report := flows.Stop()
	d.require(labels == 1, "the flows still use %d labels", labels)
	d.out.result("VXLAN is as it was, with %d flow label; %d of %d datagrams arrived", labels, report.Sent-report.Lost, report.Sent)
}
