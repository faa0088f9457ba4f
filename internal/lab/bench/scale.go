package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// scale is a daemon with many tunnels.
type scale struct {
	name, title string
	tunnels     int
	// peerEach gives each tunnel a peer of its own. Otherwise all lead to one.
	peerEach bool
	baseline bool
	// keyed gives every tunnel a key, and roaming has A wait for its peers.
	keyed, roaming bool
	// managed runs A under a stand-in for systemd.
	managed bool
	// starts is how often start-up and exit are timed.
	starts int
}

var thousandPeers = scale{name: "1000-peers", title: "1,000 peers", tunnels: 1000, peerEach: true, starts: 1}

var scales = []scale{
	{name: "1000-tunnels", title: "1,000 tunnels to one peer", tunnels: 1000, starts: 3},
	{name: "1000-tunnels-baseline", title: "1,000 tunnels to one peer", tunnels: 1000, starts: 3, baseline: true},
	thousandPeers,
	{name: "1000-peers-baseline", title: "1,000 peers", tunnels: 1000, peerEach: true, starts: 1, baseline: true},
	{name: "1000-keyed", title: "1,000 peers, with a key", tunnels: 1000, peerEach: true, starts: 1, keyed: true},
	{name: "1000-roaming", title: "1,000 roaming peers", tunnels: 1000, peerEach: true, starts: 1, keyed: true, roaming: true},
}

var (
	startUp   = column{"All up", "s"}
	upToSpeed = column{"All at full speed", "s"}
	shutDown  = column{"Exit", "s"}
	memory    = column{"Memory", "MiB"}
	idleCPU   = column{"Idle CPU", "% of a core"}

	scaleColumns = []column{startUp, upToSpeed, shutDown, memory, idleCPU}
)

func (o options) measureScales() error {
	if len(o.scales) == 0 {
		return nil
	}
	lines := [][]string{headingOf(scaleColumns)}
	var errs []error
	for _, s := range scales {
		binary, title := o.program(s.baseline, s.title)
		f := figures{}
		var err error
		if slices.Contains(o.scales, s) {
			progress("%s", title)
			err = lab.Run(os.Stderr, func(t lab.T) { s.measure(t, binary, o.window, f) })
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", title, err))
		}
		lines = append(lines, f.line(title, scaleColumns, err))
	}
	return errors.Join(append(errs, o.publish("scale", lines))...)
}

func idlePeersCost() cost {
	return cost{
		name: "idle-peers", title: "1,000 idle peers, % of a core", stage: peersStage,
		measure: func(t lab.T, binary string, _ subject, window time.Duration) outcome {
			f := figures{}
			thousandPeers.measure(t, binary, window, f)
			return outcome{cpu: f[idleCPU]}
		},
		limit:    func(outcome) string { return "≤ 10" },
		describe: func(got, _ outcome) string { return got.cpu.String() },
	}
}

// patience is the longest wait for a daemon's tunnels to come up, or for it to exit.
func (s scale) patience() time.Duration {
	return max(time.Duration(s.tunnels)*time.Minute/1000, lab.Patience)
}

// inKernel is how the tunnels of a scale run.
var inKernel = subject{datapath: kernel, checksum: lab.Zero, defaultMTU: true}

// start builds the network and starts B. A is only prepared.
func (s scale) start(t lab.T, binary string) (n *lab.Network, a, b *lab.Daemon) {
	n = lab.New(t, binary, lab.Topology{})
	options := lab.Options(s.moreTunnels(n), inKernel.options(t))
	a = n.Prepare(n.A, options)
	b = n.Prepare(n.B, options)
	if s.keyed {
		key := lab.Set("key_file", a.WriteFile("key", "the benchmark's key, which guards nothing"))
		a.Configure(key)
		b.Configure(key)
	}
	if s.roaming {
		a.Configure(lab.Set("remote", nil), lab.Set("roaming", true))
	}
	b.Start()
	a.Config.Managed = s.managed
	t.Cleanup(func() { s.stop(t, b) })
	return n, a, b
}

// launch starts a daemon, and returns how long its tunnels took to come up, and to run as inKernel says.
func (s scale) launch(t lab.T, d *lab.Daemon) (up, fast time.Duration) {
	start := time.Now()
	d.Start()
	t.Cleanup(func() { s.stop(t, d) })
	waitAll(t, d, start, s.patience(), func(status tunnel.TunnelStatus) bool { return status.State == "up" })
	up = time.Since(start)
	waitAll(t, d, start, s.patience(), inKernel.holds)
	return up, time.Since(start)
}

// stop spares the wait for a killed daemon's devices, which would go one by one.
func (s scale) stop(t lab.T, d *lab.Daemon) {
	if d.Running() {
		d.Signal(syscall.SIGTERM)
		must(t, "stop "+d.Name, d.WaitExit(s.patience()))
	}
}

func (s scale) measure(t lab.T, binary string, idling time.Duration, into figures) {
	const settling = 10 * time.Second
	n, a, _ := s.start(t, binary)
	for round := range s.starts {
		up, fast := s.launch(t, a)
		into.add(startUp, up.Seconds())
		into.add(upToSpeed, fast.Seconds())
		n.A.WaitReachable(n.B.Inner6)

		if round == 0 {
			progress("all are up; process %d idles for %v", a.Pid(), settling+idling)
			time.Sleep(settling)
			into.add(idleCPU, 100*a.CoreShare(idling))
			into.add(memory, a.PeakMiB())
			waitAll(t, a, time.Now(), s.patience(), inKernel.holds)
		}
		start := time.Now()
		s.stop(t, a)
		into.add(shutDown, time.Since(start).Seconds())
	}
}

// waitAll waits until a condition holds for all of a daemon's tunnels.
func waitAll(t lab.T, d *lab.Daemon, start time.Time, patience time.Duration, holds func(tunnel.TunnelStatus) bool) {
	for {
		ready := 0
		for _, status := range d.Status().Tunnels {
			if holds(status) {
				ready++
			}
		}
		switch {
		case ready == len(d.Config.Tunnels):
			return
		case time.Since(start) > patience:
			t.Fatalf("only %d tunnels are ready after %v, in %.0f MiB", ready, patience, d.PeakMiB())
		}
		time.Sleep(time.Since(start) / 20) // A large status is costly, so ask no more often than precision needs.
	}
}

func (s scale) moreTunnels(n *lab.Network) lab.Option {
	if s.peerEach {
		return n.ManyPeers(s.tunnels - 1)
	}
	var options []lab.Option
	for vni := 2; vni <= s.tunnels; vni++ {
		options = append(options, lab.AddTunnel(lab.Table{"name": "more" + strconv.Itoa(vni), "vni": vni}))
	}
	return lab.Options(options...)
}
