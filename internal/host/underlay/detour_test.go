package underlay_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/host/underlay"
	"github.com/udptund/udptund/internal/lab"
)

func (w *watched) ip(command string) string { return w.Run("ip", strings.Fields("-6 "+command)...) }

// waitDetour waits for the list of detours to start with a pattern.
func (w *watched) waitDetour(want string) {
	w.t.Helper()
	lab.Wait(w.t, lab.Patience, "the detour "+want, func() bool {
		got := w.ip("route show table all proto 81")
		return regexp.MustCompile("^" + want).MatchString(got)
	})
}

// killFirstRouter leaves the host with a detour by the second of three routers, of which only the first does not answer.
func killFirstRouter(t *testing.T) *watched {
	w := watch(t)
	w.Sysctl("net.ipv6.neigh.eth0.retrans_time_ms", "100")
	w.ip("rule add to 2001:db8:1::/48 table 7")
	w.ip("route add default via fe80::1 dev eth0 metric 100 table 7")
	w.ip("route add default via fe80::2 dev eth0 metric 200 table 7 mtu 1300")
	w.ip("route add default via fe80::3 dev eth0 metric 300 table 7")
	w.ip("neigh add fe80::2 dev eth0 lladdr 02:00:00:00:00:02")
	w.ip("neigh add fe80::3 dev eth0 lladdr 02:00:00:00:00:03")
	_, err := w.View().NextHop(flow)
	must(t, err)
	w.ip("neigh add fe80::1 dev eth0 use")
	w.waitDetour("default via fe80::2 dev eth0 table 7 metric 99 expires")
	return w
}

func TestDetourFollowsTheRoutesAndEndsWithTheFault(t *testing.T) {
	t.Parallel()
	w := killFirstRouter(t)
	if got := w.ip("route show table 7 proto 81"); !strings.Contains(got, "mtu 1300") {
		t.Errorf("the detour lacks the route's MTU: %s", got)
	}

	w.ip("route del default via fe80::2 metric 200 table 7")
	w.waitDetour("default via fe80::3")

	w.ip("neigh replace fe80::1 dev eth0 lladdr 02:00:00:00:00:01")
	w.waitDetour("$")
}

func TestSuccessorTakesOverADetour(t *testing.T) {
	t.Parallel()
	w := killFirstRouter(t)
	w.Close()
	w.ip("neigh flush to fe80::1 nud all")
	w.waitDetour("default via fe80::2 dev eth0 table 7 metric 99 expires [1-7]sec")

	must(t, w.Do(func() (err error) {
		w.Watcher, err = underlay.Watch()
		return err
	}))
	t.Cleanup(w.Close)
	_, err := w.View().NextHop(flow)
	must(t, err)

	w.waitDetour("default via fe80::2 dev eth0 table 7 metric 99 expires 9sec")
	if got := w.ip("neigh show fe80::2"); !strings.Contains(got, "PERMANENT") {
		t.Errorf("the operator's entry has changed: %s", got)
	}
}
