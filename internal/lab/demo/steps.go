package demo

import (
	"bytes"
	"net/netip"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

const tapDevice = "tap0"

func (d *demo) validate() {
	capture := d.net.Router.Capture()
	defer capture.Stop()
	start := time.Now()
	d.a, d.b = d.net.StartPair(lab.ZeroOn(lab.Port), lab.AddTunnel(lab.Table{"name": tapDevice, "mode": "tap", "vni": 2}))
	d.a.WaitSending(lab.Zero)
	d.b.WaitSending(lab.Zero)
	took := time.Since(start)

	probes := capture.Packets().From(d.a).Control().Zero()
	d.require(len(probes) > 0, "the router saw no zero-checksum keepalive")
	d.out.result("a tried zero-checksum keepalives on %d flow labels, and b confirmed them", len(probes.Labels()))
	d.out.result("both ends send zero checksums, %s after they were started", duration(took))
}

func (d *demo) measureThroughput() {
	d.a.WaitReachable(d.b.Inner6)
	tunnelled := d.gigabits(d.b.Inner6)
	status := d.a.Tunnel()
	d.a.RequireSending(lab.Zero)
	d.out.result("one TCP stream through the tunnel: %.1f Gbit/s, on the %s path", tunnelled, status.Datapath)
	d.out.result("the same with no tunnel:           %.1f Gbit/s", d.gigabits(d.b.Addr))
	if status.Datapath != tunnel.DatapathKernel && !inUserNamespace() {
		d.out.remark("not on the kernel path: " + status.DatapathDetail)
	}
}

func (d *demo) gigabits(to netip.Addr) float64 {
	start := time.Now()
	stream := lab.StartStream(d.a, d.b, to, 0)
	time.Sleep(1500 * time.Millisecond)
	d.must(stream.Stop())
	return float64(stream.Received()) * 8 / time.Since(start).Seconds() / 1e9
}

func (d *demo) spreadFlows() {
	const count, enough = 256, 250 // Two flows may well share one of the million labels.
	capture := d.net.Router.Capture()
	defer capture.Stop()
	flows := lab.StartFlows(d.a, d.b, d.b.Inner6, lab.FlowOptions{Count: count, Interval: 200 * time.Millisecond})
	flows.WaitWhole(lab.Patience)
	flows.Stop()

	packets := flows.Among(capture.Packets())
	labels := packets.Labels()
	d.require(len(labels) >= enough && labels[0] == 0, "%d flows used %d labels; %d packets had none", count, len(labels), labels[0])
	for port, used := range flows.LabelsByFlow(packets) {
		d.require(len(used) == 1, "the flow from port %d used the labels %#x", port, used)
	}
	d.out.result("%d UDP flows crossed the router on %d labels, and none changed its label", count, len(labels))
}

func (d *demo) fallBack() {
	flows := lab.StartFlows(d.a, d.b, d.b.Inner6, lab.FlowOptions{Interval: 2 * time.Millisecond})
	flows.WaitWhole(lab.Patience)

	d.dropZero = d.net.Router.DropZeroFrom(d.a)
	broken := time.Now()
	d.dropZero.WaitHit()
	d.a.WaitReason("path_drops_zero")
	whole := flows.WaitWhole(lab.Patience)
	flows.Stop()

	d.out.result("a fell back to calculated checksums; traffic was whole again after %s", duration(max(whole.Sub(broken), 0)))
	d.b.RequireSending(lab.Zero)
	d.out.result("b still sends zero, because each direction is judged alone")
	d.out.remark("a's status says: " + d.a.Tunnel().Detail)
}

func (d *demo) returnToZero() {
	flows := lab.StartFlows(d.a, d.b, d.b.Inner6, lab.FlowOptions{Interval: 2 * time.Millisecond})
	d.dropZero.Remove()
	d.out.remark("returning is slow on purpose, so that a flapping path does little harm")
	took := d.a.WaitSending(lab.Zero)
	flows.WaitWhole(lab.Patience)
	report := flows.Stop()
	d.require(report.Lost == 0, "%d of %d datagrams were lost on the way back to zero", report.Lost, report.Sent)
	d.out.result("a proved the path again, and returned to zero after %s", duration(took))
	d.out.result("all %d datagrams sent meanwhile arrived", report.Sent)
}

func (d *demo) reroute() {
	flows := lab.StartLegFlows(d.a, d.b)
	flows.WaitWhole(lab.Patience)
	leg := d.net.BusiestLeg()

	broken := time.Now()
	dead := d.net.KillLeg(leg, lab.UDP())
	took, healed := flows.WaitHealed(broken, time.Second, lab.Patience)
	report := flows.Stop()
	status := d.a.Tunnel()
	dead.Remove()

	d.require(healed && status.Legs.Rerouted, "the flows did not heal: %+v", report)
	d.out.result("a moved its flows to labels that pass; all 64 were whole again after %s", duration(took))
	for _, w := range status.Warnings {
		d.out.remark("a's status says: " + w.Detail)
	}
}

func (d *demo) replaceDaemon() {
	both := d.net.StartBothWays(lab.FlowOptions{Count: 10, Interval: 10 * time.Millisecond})
	both.FromA.WaitWhole(lab.Patience)
	both.FromB.WaitWhole(lab.Patience)
	old := d.a.Pid()
	start := time.Now()

	d.a.Replace()

	both.FromA.WaitWhole(lab.Patience)
	end := time.Now()
	both.FromA.Stop()
	both.FromB.Stop()
	out := both.FromA.SentBetween(start, end)
	in := both.FromB.SentBetween(start, end)
	d.require(out.Lost+in.Lost == 0, "%d datagrams were lost", out.Lost+in.Lost)
	d.a.RequireSending(lab.Zero)
	d.out.result("`udptund run --replace` took over from process %d, which exited", old)
	d.out.result("all %d datagrams sent meanwhile arrived, and a still sends zero checksums", out.Sent+in.Sent)
}

func (d *demo) catchCorruption() {
	sender := d.a.OpenFrames(tapDevice)
	receiver := d.b.OpenFrames(tapDevice)
	victim := lab.Frame(lab.TypeExperimental, bytes.Repeat([]byte("victim "), 8))
	follower := lab.Frame(lab.TypeExperimental, bytes.Repeat([]byte("follower "), 8))

	// nftables may not edit packets in a user namespace, so the router holds this one back and sends it on by hand.
	capture := d.net.Router.Capture()
	hold := d.net.Router.Drop(lab.From(d.a), lab.Data())
	defer capture.Stop()
	sender.Send(victim)
	held := capture.WaitFor("the frame", func(p lab.Packet) bool { return p.Zero && bytes.HasSuffix(p.Payload, victim) })
	hold.WaitHit()
	hold.Remove()
	held.Payload[len(held.Payload)-1] ^= 1
	d.net.Router.Inject(held)

	d.b.WaitDrops("crc_mismatch", 1)
	sender.Send(follower)
	receiver.WaitFor(follower)
	delivered := slices.ContainsFunc(receiver.Received(), func(frame []byte) bool { return bytes.Contains(frame, []byte("victim")) })
	d.require(!delivered, "the corrupted frame was delivered")
	d.out.result("one bit was flipped; b's CRC-32C caught it (crc_mismatch = %d)", d.b.Drops("crc_mismatch"))
	d.out.result("the frame was not delivered, and the next one arrived intact")
}

func (d *demo) refuseForgery() {
	const claimed = 1280
	before := d.a.Tunnel()
	capture := d.net.Router.Capture()
	defer capture.Stop()
	d.must(d.a.PingSize(d.b.Inner6, before.MTU))
	genuine := capture.WaitFor("a full-size packet", func(p lab.Packet) bool {
		return p.Src == d.a.Addr && p.IsData() && len(p.Raw) > claimed
	})

	capture.Reset()
	d.net.Router.ForgeTooBig(genuine, claimed)
	d.a.WaitFor(lab.Patience, "the report", func(s tunnel.TunnelStatus) bool { return s.ICMP.Accepted > before.ICMP.Accepted })
	d.out.result("the report quotes a real packet, and claims an MTU of %d", claimed)
	probe := capture.WaitFor("a probe", func(p lab.Packet) bool { return p.Src == d.a.Addr && p.IsControl() && len(p.Raw) > claimed })

	time.Sleep(time.Second) // A daemon that believed the report would have acted by now.
	after := d.a.Tunnel()
	d.require(after.PathMTU == before.PathMTU, "the path MTU went from %d to %d", before.PathMTU, after.PathMTU)
	d.must(d.a.PingSize(d.b.Inner6, before.MTU))
	d.out.result("a checked it with a probe of %d bytes, which arrived", len(probe.Raw))
	d.out.result("the path MTU stays %d, and full-size packets still cross", after.PathMTU)
}

func (d *demo) failOver() {
	both := d.net.AddBackup()
	d.b.Reload(both)
	d.a.Reload(both)
	for _, end := range []*lab.Daemon{d.a, d.b} {
		end.WaitFor(lab.Patience, "the second path", func(s tunnel.TunnelStatus) bool { return s.Paths[0].InUse && s.Paths[1].State == "up" })
	}
	flows := d.net.StartBothWays(lab.FlowOptions{Count: 10, Interval: 10 * time.Millisecond})
	flows.FromA.WaitWhole(lab.Patience)
	time.Sleep(time.Second) // Counts are asked for as fast as the last second's data pays for.

	broken := time.Now()
	d.net.KillUplink()

	d.a.WaitFor(lab.Patience, "the switch", func(s tunnel.TunnelStatus) bool { return s.Paths[1].InUse })
	took := max(flows.FromA.WaitWhole(lab.Patience).Sub(broken), flows.FromB.WaitWhole(lab.Patience).Sub(broken))
	flows.FromA.Stop()
	flows.FromB.Stop()
	d.out.result("both ends moved to a's other address; traffic was whole again after %s", duration(took))
	history := d.a.Tunnel().History
	d.out.remark("a's status says: " + history[len(history)-1].Cause)
}
