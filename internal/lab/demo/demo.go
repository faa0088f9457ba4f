// Package demo is `udptund demo`: two real daemons and a router that misbehaves, in private namespaces.
package demo

import (
	"fmt"
	"io"
	"os"
	"time"

	"github.com/udptund/udptund/internal/daemon/render"
	"github.com/udptund/udptund/internal/lab"
)

// demo is what the steps share.
type demo struct {
	t    lab.T
	out  *printer
	net  *lab.Network
	a, b *lab.Daemon
	// dropZero is the fault that one step starts and the next ends.
	dropZero *lab.Fault
}

type step struct {
	title string
	run   func(*demo)
}

// script is one demo from its start to its end.
type script struct {
	introduce func(*demo)
	steps     []step
	// next tells the reader how to do the same on real hosts.
	next string
}

var tunnelSteps = []step{
	{"Zero checksums are proven before they are used", (*demo).validate},
	{"Traffic flows, and every byte is checked on arrival", (*demo).measureThroughput},
	{"Each inner flow gets its own flow label, for ECMP", (*demo).spreadFlows},
	{"The router starts to drop zero checksums from a", (*demo).fallBack},
	{"The router is mended", (*demo).returnToZero},
	{"One of eight parallel links dies, and routing does not notice", (*demo).reroute},
	{"a's daemon is replaced, as in an upgrade, under traffic", (*demo).replaceDaemon},
	{"The router corrupts a non-IP frame, which has no checksum", (*demo).catchCorruption},
	{"The router forges a Packet Too Big", (*demo).refuseForgery},
	{"a gets a second uplink, and its first one dies", (*demo).failOver},
}

// Run shows the demo of tunnels on out. If one fails, the daemons' logs go to log.
func Run(out, log io.Writer) error {
	binary, err := thisProgram()
	if err != nil {
		return err
	}
	if err := checkTUN(); err != nil {
		return err
	}
	if !privileged() && !inUserNamespace() {
		return runInUserNamespace(binary, out)
	}
	const next = "To join two real hosts, start from config.toml.example and `udptund run -c FILE`."
	return script{(*demo).introduce, tunnelSteps, next}.play(binary, out, log)
}

func thisProgram() (string, error) {
	binary, err := os.Executable()
	if err != nil {
		return "", fmt.Errorf("find this program, to run it as the daemons: %w", err)
	}
	return binary, nil
}

func (s script) play(binary string, out, log io.Writer) error {
	dir, err := privateDir()
	if err != nil {
		return withRemedy(err)
	}
	defer dir.Close()

	start := time.Now()
	p := &printer{w: out, colour: render.ScreenOf(out).Colour}
	err = lab.Run(log, func(t lab.T) {
		d := &demo{t: t, out: p, net: lab.New(t, binary, lab.Topology{Legs: 8})}
		d.net.TempDir = dir.Name()
		s.introduce(d)
		for i, step := range s.steps {
			p.heading(i+1, step.title)
			step.run(d)
		}
	})
	if err != nil {
		return withRemedy(fmt.Errorf("the demo failed: %w", err))
	}
	p.line("")
	p.line("All %d steps passed in %s, and the network is gone again.", len(s.steps), duration(time.Since(start)))
	fmt.Fprintln(out, s.next)
	return nil
}

func (d *demo) introduce() {
	d.out.line("%s: two daemons and two routers, in private network namespaces", "udptund demo")
	d.drawNetwork()
	d.out.note("      └╌╌╌╌╌╌ Geneve over UDP over IPv6 ╌╌╌╌╌╌╌┘")
	if inUserNamespace() {
		d.out.line("")
		d.out.line("Running without root, in a user namespace. eBPF cannot be loaded there, so the")
		d.out.line("daemons use the socket path. With sudo they use the faster kernel path.")
	}
}

func (d *demo) drawNetwork() {
	d.out.line("")
	d.out.line("         %s ──── router ══ 8 links ══ router ──── %s", "a", "b")
	d.out.note("%v                             %v", d.net.A.Addr, d.net.B.Addr)
}

// require fails the step unless ok.
func (d *demo) require(ok bool, format string, args ...any) {
	if !ok {
		d.t.Fatalf(format, args...)
	}
}

func (d *demo) must(err error) { d.require(err == nil, "%v", err) }
