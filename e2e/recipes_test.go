package e2e

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

func recipeAt(t *testing.T, page, heading string) lab.Recipe {
	t.Helper()
	return lab.RecipeAt(t, "../docs/"+page, heading)
}

// atB turns a recipe for A into one for the other end.
var atB = strings.NewReplacer("2001:db8:b::1", "2001:db8:a::1", "fd77::1", "fd77::2", "fd77::2", "fd77::1",
	"65001", "65002", "65002", "65001", "192.0.2.1", "192.0.2.2").Replace

func TestQuickStartWorks(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	readme := recipeAt(t, "../README.md", "Quick start: a tunnel")
	a := net.Start(net.A, readme.Config(0))
	mirrored := readme
	mirrored.Text = strings.ReplaceAll(atB(readme.Text), "10.77.0.1", "10.77.0.2")
	b := net.Start(net.B, mirrored.Config(0))

	waitInKernel(zero, a, b)
	net.RequireTransfer(a, b)

	waitForSampleStatus(t, a, readme)
}

func TestOverlayQuickStartWorks(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	readme := recipeAt(t, "../README.md", "Quick start: an overlay")
	swap := strings.NewReplacer("2001:db8:a::1", "2001:db8:b::1", "2001:db8:b::1", "2001:db8:a::1", "10.77.0.1", "10.77.0.2")
	net.A.Run("sh", "-ec", readme.Block("sh", 0))
	net.B.Run("sh", "-ec", swap.Replace(readme.Block("sh", 0)))
	a, b := net.Start(net.A, readme.Config(0)), net.Start(net.B, readme.Config(0))

	a.WaitReachable(b.Inner4)
	requireOverlayTransfer(t, a, b, b.Inner4)

	waitForSampleStatus(t, a, readme)
}

// figure matches what differs from run to run: a number with its unit, or a time.
var figure = regexp.MustCompile(`\b\d[\d.:-]*(s| [kM]?B| ms)?`)

// waitForSampleStatus waits until status prints each line that a recipe shows, but for figures and spacing.
func waitForSampleStatus(t *testing.T, d *lab.Daemon, recipe lab.Recipe) {
	t.Helper()
	shape := func(text string) string { return strings.Join(strings.Fields(figure.ReplaceAllString(text, "N")), " ") }
	_, sample, _ := strings.Cut(recipe.Block("console", 0), "$ sudo udptund status\n")
	if sample == "" {
		t.Fatal("the recipe shows no status")
	}
	for line := range strings.Lines(strings.ReplaceAll(sample, "…", "")) {
		lab.Wait(t, lab.Patience, "the line "+line, func() bool { return strings.Contains(shape(outputOf(t, d, "status")), shape(line)) })
	}
}

func TestFirewallRecipePassesEverySourcePortAndReport(t *testing.T) {
	t.Parallel()
	eachDatapath(t, func(t *testing.T, datapath tunnel.Datapath) {
		net := newNetwork(t, noOffloads)
		rules := recipeAt(t, "recipes.md", "A firewall").Block("nft", 0)
		net.A.Nft(rules)
		net.B.Nft(atB(rules))
		net.Router.SetMTU("to-b", 1400)

		a, b := net.StartZeroPair(on(datapath), lab.AddTunnel(lab.Table{"name": "blocked", "port": 7000}))

		waitAllPortsProven(a)
		a.WaitFor(lab.Patience, "a report", func(s tunnel.TunnelStatus) bool { return s.ICMP.Accepted > 0 && s.PathMTU == 1400 })
		net.RequireTransfer(a, b)
		if s := a.Status().Tunnels[1]; s.State == "up" {
			t.Errorf("another port passes too: %+v", s)
		}
	})
}

// addSites puts a host behind each end, which forwards for it.
func (n *network) addSites() (office, server *lab.Host) {
	n.A.Forward()
	n.B.Forward()
	return addSite(n.t, n.A, "fd01::"), addSite(n.t, n.B, "fd02::")
}

func TestMSSRecipeServesHostsThatHearNoErrors(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	office, server := net.addSites()
	a, b := net.StartZeroPair(lab.Only(net.A, lab.Set("routes", "fd02::/64")), lab.Only(net.B, lab.Set("routes", "fd01::/64")))
	for _, h := range []*lab.Host{office, server} {
		h.Nft("table ip6 deaf { chain in { type filter hook input priority 0; icmpv6 type packet-too-big drop; }; }")
	}

	a.Nft(recipeAt(t, "recipes.md", "Clamping TCP's MSS").Block("nft", 0))

	b.WaitReachable(office.Inner6)
	must(t, lab.Transfer(office, server, server.Inner6, 1<<20))
	must(t, lab.Transfer(server, office, office.Inner6, 1<<20))
}

func TestBGPRecipeFollowsTheCarrier(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	conf := recipeAt(t, "recipes.md", "BGP over a tunnel").Block("bird", 0)
	office, server := net.addSites()
	net.StartZeroPair()

	runBIRD(t, net.A, conf)
	runBIRD(t, net.B, atB(conf))

	office.WaitReachable(server.Inner6)
	net.Router.Drop()
	// Patience is far short of BGP's hold time.
	lab.Wait(t, lab.Patience, "the route to go", func() bool { return net.A.Run("ip", "-6", "route", "show", "fd02::/64") == "" })
}

func TestNetworkdRecipeKeepsAWildcardOffOurLinks(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	a, b := net.StartZeroPair(lab.Only(net.A, lab.AddTunnel(lab.Table{"name": "unlisted", "vni": 2})), lab.Only(net.B, lab.AddTunnel(lab.Table{"name": "other", "vni": 2})))
	waitInKernel(zero, a, b)
	const wildcard = "[Match]\nName=*\nName=!lo\n[Network]\nAddress=fd55::1/64\nConfigureWithoutCarrier=yes\n"

	startNetworkd(t, a.Host, recipeAt(t, "recipes.md", "Beside systemd-networkd").Block("ini", 0), wildcard)

	lab.Wait(t, lab.Patience, "the wildcard to bite", func() bool { return strings.Contains(a.Run("ip", "address", "show", "unlisted"), "fd55::1") })
	engine, _ := engineLink(t, a.Host)
	if ours := a.Run("ip", "address", "show", lab.Device) + a.Run("ip", "address", "show", engine); strings.Contains(ours, "fd55::1") {
		t.Error(ours)
	}
	net.RequireTransfer(a, b)
}

func TestContainerRecipeReachesTheKernelPath(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	b := net.Start(net.B, zeroEnabled)
	system := newScratchSystem(t, net.A)
	// These settings keep podman's state in the scratch system, and off this machine's cgroups.
	const setUp = `mount -t tmpfs tmpfs /dev/shm; mount -t cgroup2 cgroup2 /sys/fs/cgroup
		mkdir -p /etc/udptund /var/image; cp "$1" /var/image/udptund; echo "$2" >/etc/udptund/config.toml
		printf '[storage]\ndriver="vfs"\nrunroot="/run/containers"\ngraphroot="/run/images"\n' >/etc/containers/storage.conf
		printf '[containers]\ncgroups="disabled"\ndefault_ulimits=["nofile=1024:1024","nproc=1024:1024"]\n' >/etc/containers/containers.conf
		printf '[engine]\nruntime="crun"\ncgroup_manager="cgroupfs"\nevents_logger="none"\n' >>/etc/containers/containers.conf`
	system.run("sh", "-ec", setUp, "sh", udptund, recipeAt(t, "../README.md", "Quick start: a tunnel").Block("toml", 0))
	t.Cleanup(func() { net.A.Exec("nsenter", system.enter("podman", "rm", "--force", "--time", "5", "udptund")...) })

	script := net.A.Spawn(exec.Command("nsenter", system.enter("sh", "-ec", "cd /var/image\n"+recipeAt(t, "recipes.md", "In a container").Block("sh", 0))...))

	must(t, script.WaitExit(3*lab.Patience))
	lab.Wait(t, lab.Patience, "the kernel path", func() bool {
		return strings.Contains(system.run("podman", "exec", "udptund", "udptund", "status"), "zero checksums (validated) on the kernel path")
	})
	b.WaitReachable(net.A.Inner6)
	must(t, lab.Transfer(net.A, b, b.Inner6, 1<<20))
	if detail := system.run("podman", "exec", "udptund", "udptund", "status", "--json"); strings.Contains(detail, "datapath_detail") {
		t.Error(detail)
	}
}
