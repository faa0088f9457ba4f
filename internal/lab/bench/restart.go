package main

import (
	"fmt"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// restarts are the rows of the table of restarts. A release that cannot hand over is stopped and started.
func restarts() (rows []contrast) {
	for _, s := range []scale{{title: "one tunnel", tunnels: 1, managed: true}, {title: "1,000 tunnels", tunnels: 1000, managed: true}} {
		for _, way := range []struct {
			name, title string
			end         func(lab.T, scale, *lab.Daemon)
		}{
			{"restart", "A restart", func(t lab.T, s scale, d *lab.Daemon) { s.stop(t, d) }},
			{"crash", "SIGKILL", func(_ lab.T, _ scale, d *lab.Daemon) { d.Kill() }},
		} {
			name := fmt.Sprint(way.name, "-", s.tunnels)
			title := fmt.Sprintf("%s with %s: s until it answers; packets lost", way.title, s.title)
			rows = append(rows, contrast{name, title, func(t lab.T, binary string) string {
				return s.measureRestart(t, binary, way.end)
			}})
		}
	}
	return rows
}

func (s scale) measureRestart(t lab.T, binary string, end func(lab.T, scale, *lab.Daemon)) string {
	n, a, b := s.start(t, binary)
	s.launch(t, a)
	waitAll(t, b, time.Now(), s.patience(), inKernel.holds)
	both := n.StartBothWays(lab.FlowOptions{Count: 10, Interval: 10 * time.Millisecond})
	both.FromA.WaitWhole(lab.Patience)
	both.FromB.WaitWhole(lab.Patience)

	begun := time.Now()
	end(t, s, a)
	answers := n.Router.Count(lab.From(a), lab.Control())
	launched := time.Now()
	a.Launch()
	lab.Wait(t, 2*time.Minute, "a control message", func() bool { return answers.Hits() > 0 })
	took := time.Since(launched)

	both.FromA.WaitWhole(time.Minute)
	both.FromB.WaitWhole(time.Minute)
	ended := time.Now()
	time.Sleep(time.Second) // for those in flight
	return fmt.Sprint(threeDigits(took.Seconds()), "; ", both.FromA.SentBetween(begun, ended).Lost+both.FromB.SentBetween(begun, ended).Lost)
}
