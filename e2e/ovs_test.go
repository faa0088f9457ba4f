package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// StartOpenVSwitch runs a private Open vSwitch in B, and then a script that sets it up. The result runs its tools.
func (n *network) StartOpenVSwitch(script string) (run func(command ...string) string) {
	n.t.Helper()
	// t.TempDir's names can be too long for a socket's.
	dir, err := os.MkdirTemp("", "ovs-")
	must(n.t, err)
	n.t.Cleanup(func() { _ = os.RemoveAll(dir) })
	private := func(command ...string) []string {
		return slices.Concat([]string{"OVS_RUNDIR=" + dir, "OVS_DBDIR=" + dir, "OVS_LOGDIR=" + dir, "OVS_SYSCONFDIR=" + dir}, command)
	}
	n.B.Run("env", private("ovsdb-tool", "create")...)
	n.B.Spawn(exec.Command("env", private("ovsdb-server", "--remote=punix:"+filepath.Join(dir, "db.sock"))...))
	lab.Wait(n.t, lab.Patience, "the Open vSwitch database", func() bool {
		return n.B.Exec("env", private("ovs-vsctl", "--no-wait", "init")...).ExitCode == 0
	})
	n.B.Spawn(exec.Command("env", private("ovs-vswitchd", "--disable-system", "--pidfile")...))
	run = func(command ...string) string { return n.B.Run("env", private(command...)...) }
	run("sh", "-ec", script)
	return run
}

func TestOpenVSwitchRecipeWorksAndFallsBack(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		manual := recipeAt(t, "peers.md", "Open vSwitch")
		script := manual.Block("sh", 0)
		config := manual.Config(0)
		net.StartOpenVSwitch(script)
		everything := net.Router.Capture()
		a := net.Start(net.A, config, on(datapath))
		a.WaitSending(zero)
		a.WaitDatapath(datapath)
		a.WaitFor(lab.Patience, "the full MTU", func(s tunnel.TunnelStatus) bool { return s.PathMTU == 1500 && s.MTU == 1430 })
		capture := net.Router.Capture()

		net.RequireTrafficWithPeer("br-int")
		requireTCPChecksums(t, "udptund", capture.Packets().From(a), true)
		if d := diagnose(t, a); d.Outbound.PathMTU != 1500 || !zeroPassesEverywhere(d.Outbound) {
			t.Errorf("probe says: %s", d.Summary)
		}

		net.Router.DropZeroFrom(a).WaitHit()
		a.WaitReason("path_drops_zero")
		capture.Reset()

		net.RequireTrafficWithPeer("br-int")
		requireTCPChecksums(t, "udptund", capture.Packets().From(a), false)
		for _, p := range everything.Packets().From(a) {
			if p.DstPort == lab.Port && (p.Payload[0] != 0 || p.Payload[1] != 0) {
				t.Fatalf("a standard peer was sent an option or a control message: %x", p.Payload[:8])
			}
		}
	})
}

var standardPeer = lab.Set("peer", "standard")

func TestStandardGeneveIsReceivedByTheRules(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		b := net.Start(net.B, on(datapath), zeroEnabled, standardPeer)
		b.WaitState("up")
		box := newMailbox(t, net.A, net.B)
		dropped := uint64(0)

		for _, withoutChecksum := range []bool{true, false} {
			send := func(header, text string) {
				p := lab.Outer(net.A, net.B, append([]byte(header), box.inner(text)...))
				p.Zero = withoutChecksum
				p.SrcPort = 54321
				net.Router.Inject(p)
			}
			send("\x00\x80\x86\xdd\x00\x00\x01\x00", "O bit")
			send("\x02\x40\x86\xdd\x00\x00\x01\x00"+"\x01\x02\x83\x01abcd", "critical option")
			dropped++
			b.WaitDrops("unexpected_control", dropped)
			b.WaitDrops("unknown_option", dropped)

			send("\x00\x00\x86\xdd\x00\x00\x01\x00", "any source port")
			box.requireNext("any source port")
			send("\x03\x00\x86\xdd\x00\x00\x01\x00"+"\x01\x02\x03\x01abcd"+"\x01\x02\x04\x00", "other options")
			box.requireNext("other options")
			send("\x00\x3f\x86\xdd\x00\x00\x01\xff", "reserved bits")
			box.requireNext("reserved bits")
		}
	})
}

func TestUnprotectedFramesFromAStandardPeerAreDeliveredAndCounted(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t)
		b := net.Start(net.B, on(datapath), zeroEnabled, standardPeer, tapMode)
		b.WaitState("up")
		device := b.OpenFrames(lab.Device)

		for i, withoutChecksum := range []bool{false, true, false} {
			frame := lab.Frame(lab.TypeExperimental, slices.Repeat([]byte{byte(i)}, 50))
			p := lab.Outer(net.A, net.B, lab.Geneve(1, lab.TypeEthernet, frame))
			p.Zero = withoutChecksum
			net.Router.Inject(p)
			device.WaitFor(frame)
		}

		b.WaitFor(lab.Patience, "one unprotected frame of three", func(s tunnel.TunnelStatus) bool {
			return s.Counters.RxPackets == 3 && s.Counters.RxUnprotected == 1
		})
	})
}
