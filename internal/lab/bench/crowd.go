package main

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/udptund/udptund/internal/lab"
	"github.com/udptund/udptund/tunnel"
)

// crowd is an overlay with many peers, each of which is sent a packet a second. One other daemon plays them all.
type crowd struct {
	name, title string
	peers       int
}

var crowds = []crowd{{"overlay-1000", "1,000 peers", 1000}, {"overlay-10000", "10,000 peers", 10_000}}

var (
	allTested  = column{"All tested", "s"}
	steadyCPU  = column{"CPU", "% of a core"}
	statusTime = column{"`udptund status`", "s"}
	jsonTime   = column{"With `--json`", "s"}

	crowdColumns = []column{allTested, steadyCPU, memory, statusTime, jsonTime}
)

const crowdPatience = 3 * time.Minute

func (o options) measureCrowds() error {
	if len(o.crowds) == 0 {
		return nil
	}
	lines := [][]string{headingOf(crowdColumns)}
	var errs []error
	for _, c := range crowds {
		f := figures{}
		var err error
		if slices.Contains(o.crowds, c) {
			progress("an overlay with %s", c.title)
			err = lab.Run(os.Stderr, func(t lab.T) { c.measure(t, o.binary, o.window, f) })
		}
		errs = append(errs, err)
		lines = append(lines, f.line(c.title, crowdColumns, err))
	}
	return errors.Join(append(errs, o.publish("overlay-peers", lines))...)
}

func (c crowd) measure(t lab.T, binary string, window time.Duration, into figures) {
	const settling = 10 * time.Second
	n := lab.New(t, binary, lab.Topology{})
	frames := n.ConnectManyVXLAN(c.peers)
	a := n.Start(n.A, lab.Overlay())
	n.Start(n.B, lab.Overlay())

	n.A.SendEachSecond(frames)
	start := time.Now()
	for tested := 0; tested < c.peers; tested = countTested(a) {
		if time.Since(start) > crowdPatience {
			t.Fatalf("only %d of %d peers are tested after %v", tested, c.peers, crowdPatience)
		}
		time.Sleep(max(time.Since(start)/10, time.Second)) // A large status is costly.
	}
	into.add(allTested, time.Since(start).Seconds())

	progress("all are tested; process %d runs for %v", a.Pid(), settling+window)
	time.Sleep(settling)
	received := func() uint64 { return n.B.Link(lab.Device).Attrs().Statistics.RxPackets }
	before := received()
	into.add(steadyCPU, 100*a.CoreShare(window))
	if rate := float64(received()-before) / window.Seconds(); rate < 0.95*float64(c.peers) {
		t.Fatalf("only %.0f packets a second reached the %d peers", rate, c.peers)
	}
	into.add(statusTime, timeCommand(t, a, "status"))
	into.add(jsonTime, timeCommand(t, a, "status", "--json"))
	into.add(memory, a.PeakMiB())
	if tested := countTested(a); tested < c.peers {
		t.Fatalf("only %d of %d peers are still up and sent zero checksums", tested, c.peers)
	}
}

func countTested(d *lab.Daemon) (tested int) {
	for _, p := range d.Overlay().Peers {
		if p.State == "up" && p.Peer == tunnel.PeerUdptund && p.SendChecksum == lab.Zero && p.Reason != "validating" {
			tested++
		}
	}
	return tested
}

// timeCommand returns the seconds that a subcommand takes.
func timeCommand(t lab.T, d *lab.Daemon, args ...string) float64 {
	start := time.Now()
	if result := d.Command(args...); result.ExitCode != 0 {
		t.Fatalf("udptund %v: exit code %d: %s", args, result.ExitCode, result.Stderr)
	}
	return time.Since(start).Seconds()
}
