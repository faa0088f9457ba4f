package underlay_test

import (
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/underlay"
)

func TestIPsecPolicyIsMatchedByThePortThatPacketsGoTo(t *testing.T) {
	const ours, theirs = 6081, 40000
	behindNAT := underlay.Flow{Local: local, Remote: remote, SourcePort: ours, Port: theirs}
	w := watch(t)
	for _, c := range []struct {
		direction netlink.Dir
		port      int
		want      bool
	}{
		{netlink.XFRM_DIR_IN, ours, true},
		{netlink.XFRM_DIR_IN, theirs, false},
		{netlink.XFRM_DIR_OUT, ours, false},
		{netlink.XFRM_DIR_OUT, theirs, true},
	} {
		policy := &netlink.XfrmPolicy{
			Src: network(local, 128), Dst: network(remote, 128), Proto: unix.IPPROTO_UDP, DstPort: c.port,
			Dir: c.direction, Action: netlink.XFRM_POLICY_BLOCK,
		}
		if c.direction == netlink.XFRM_DIR_IN {
			policy.Src, policy.Dst = policy.Dst, policy.Src
		}
		must(t, w.Netlink.XfrmPolicyAdd(policy))

		if covers, err := w.View().IPsecCovers(behindNAT); covers != c.want || err != nil {
			t.Errorf("%v, to port %d: covers %v, %v", c.direction, c.port, covers, err)
		}

		must(t, w.Netlink.XfrmPolicyDel(policy))
	}
}
