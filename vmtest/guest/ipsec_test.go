//go:build vmtest

package guest

import (
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func TestIPsecRecipeEncryptsAndCostsWhatItSays(t *testing.T) {
	net := newNetwork(t)
	recipe := lab.RecipeAt(t, "/vmtest/recipes.md", "Encrypting with IPsec")
	// Both hosts see one folder, which stands for copying the keys.
	inFolder := strings.NewReplacer("/etc/udptund", t.TempDir()).Replace
	atB := strings.NewReplacer("here=2001:db8:a::1 there=2001:db8:b::1", "here=2001:db8:b::1 there=2001:db8:a::1").Replace
	sh(net.A, inFolder(recipe.Block("sh", 0)))
	sh(net.A, inFolder(recipe.Block("sh", 1)))
	sh(net.B, inFolder(atB(recipe.Block("sh", 1))))
	inClear := net.Router.Count(lab.UDP())

	a, b := net.StartPair(zeroEnabled)

	for _, d := range []*lab.Daemon{a, b} {
		d.WaitFor(lab.Patience, "the recipe's MTU", func(s tunnel.TunnelStatus) bool { return s.MTU == 1410 })
	}
	requireText(t, recipe.Text, "from 1444 to 1410")
	a.WaitReachable(b.Inner6)
	net.RequireTransfers()
	requireCarriedBy(t, tunnel.DatapathSocket, a, b)
	if hits := inClear.Hits(); hits > 0 {
		t.Errorf("%d packets crossed in the clear", hits)
	}

	// Without its policies B sends in the clear, which the router sees and A refuses.
	sh(net.B, "ip xfrm policy flush")
	a.WaitState("down")
	if inClear.Hits() == 0 {
		t.Error("the router does not notice packets in the clear")
	}
}
