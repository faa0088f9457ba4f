package udpport_test

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
)

// takeExclusiveLease acts as another program would.
func takeExclusiveLease(t *testing.T, h *lab.Host, label uint32) {
	t.Helper()
	const manager, shareExclusive, create = 32, 1, 1
	request := make([]byte, 32) // struct in6_flowlabel_req
	request[15], request[21] = 1, shareExclusive
	binary.BigEndian.PutUint32(request[16:], label)
	binary.NativeEndian.PutUint16(request[22:], create)
	must(t, h.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		t.Cleanup(func() { _ = unix.Close(fd) })
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, manager, string(request))
	}))
}

func TestLabelsStaySpreadAndStableWhenLeasesAreDemanded(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	const flows, taken = 1000, 3
	labels := func(zero bool) (byFlow [flows]uint32) {
		to := b.destination()
		to.Zero = zero
		for flow := range uint32(flows) {
			to.Label = flow + 1
			payload := binary.BigEndian.AppendUint32(nil, flow)
			a.sender.Add(a.Port, &to, nil, nil, payload)
			a.sender.Add(a.Port, &to, nil, nil, payload)
		}
		if result := a.sender.Flush(); result.Err != nil || result.OffloadErr != nil {
			t.Fatalf("%+v", result)
		}
		for _, got := range b.receive(2 * flows) {
			byFlow[binary.BigEndian.Uint32(got.Payload)] = got.Label
		}
		return byFlow
	}

	takeExclusiveLease(t, a.Host, taken)

	first := labels(false)
	if labels(true) != first || labels(false) != first {
		t.Error("a flow changed its label")
	}
	distinct := map[uint32]bool{}
	for _, label := range first {
		distinct[label] = true
	}
	// In a user namespace the kernel grants a socket only 32 leases.
	if len(distinct) < 30 || distinct[0] || distinct[taken] {
		t.Errorf("%d labels; zero among them: %v; the other program's: %v", len(distinct), distinct[0], distinct[taken])
	}
	if first[0] != 1 {
		t.Errorf("the first flow's label went from 1 to %d", first[0])
	}

	to := b.destination()
	to.Label = 0x54321
	used, err := a.SendControl(to, control())
	must(t, err)
	if got := b.receive(1)[0]; got.Label != used || used == 0 {
		t.Errorf("a control message claims label %#x, and arrived on %#x", used, got.Label)
	}

	a.Close()
	leases := func() []string { return strings.Split(strings.TrimSpace(a.ProcNet("ip6_flowlabel")), "\n")[1:] }
	if len(leases()) > 1+1024 {
		t.Errorf("%d leases were taken", len(leases()))
	}
	lab.Wait(t, lab.Patience, "only the other program's lease to have a user", func() bool {
		return len(slices.DeleteFunc(leases(), func(line string) bool { return strings.Fields(line)[3] == "0" })) == 1
	})
}

func TestKernelLabelIsOneLabelAndDemandsNoLeases(t *testing.T) {
	_, a, b := newPair(t, lab.Veth)
	label, err := a.KernelLabel()
	must(t, err)
	if again, _ := a.KernelLabel(); again != label || label == 0 {
		t.Fatalf("the kernel's label is %#x, and then %#x", label, again)
	}
	to := b.destination()
	requireSentOn := func(want uint32) {
		t.Helper()
		to.Label = want
		a.mustSend(to, data(50, 1))
		_, err := a.SendControl(to, control())
		must(t, err)
		for _, got := range b.receive(2) {
			if got.Label != want {
				t.Errorf("sent on label %#x, arrived on %#x", want, got.Label)
			}
		}
	}
	requireSentOn(label ^ 1)
	if leases := strings.Count(a.ProcNet("ip6_flowlabel"), "\n") - 1; leases != 1 {
		t.Errorf("%d leases, want 1", leases)
	}

	takeExclusiveLease(t, a.Host, label^1)
	requireSentOn(label)
}
