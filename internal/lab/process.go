package lab

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Process is a program that runs in a host. It is killed when the lab ends, or its owner dies.
type Process struct {
	t      T
	name   string
	cmd    *exec.Cmd
	output lockedBuffer
	exited chan struct{}
	err    error
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

// Spawn starts a command in the host. Its standard output and error, unless already set, go to Output,
// which is logged if the lab fails. A report from Go's race detector there fails the lab.
func (h *Host) Spawn(cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := h.spawn(cmd)
	h.t.Cleanup(func() {
		p.Kill()
		if h.t.Failed() {
			h.t.Logf("output of %s:\n%s", p.name, lastLines(p.Output(), 60))
		}
		if _, report, raced := strings.Cut(p.Output(), "WARNING: DATA RACE"); raced {
			report, _, _ = strings.Cut(report, "==================")
			h.t.Fatalf("%s has a data race:%s", p.name, report)
		}
	})
	return p
}

func (h *Host) spawn(cmd *exec.Cmd) *Process {
	h.t.Helper()
	p := &Process{t: h.t, name: h.Name + "'s " + strings.Join(cmd.Args, " "), cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.WaitDelay = time.Second // for grandchildren that hold the output open
	started := make(chan error)
	go func() {
		// Pdeathsig fires when the thread that forked ends, so that thread is kept for the child's life.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		err := h.Do(cmd.Start)
		started <- err
		if err == nil {
			p.err = cmd.Wait()
		}
	}()
	h.must("start "+cmd.Path, <-started)
	return p
}

func lastLines(text string, count int) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return strings.Join(lines[max(len(lines)-count, 0):], "\n")
}

// Pid returns the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Output returns what the process has written so far.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return p.output.text.String()
}

// WaitOutput waits until the output contains text.
func (p *Process) WaitOutput(text string) {
	p.t.Helper()
	Wait(p.t, Patience, fmt.Sprintf("%s to print %q", p.name, text), func() bool { return strings.Contains(p.Output(), text) })
}

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal sends a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		p.t.Fatalf("signal %s: %v", p.name, err)
	}
}

// WaitExit waits for the process to end, and returns nil if it exited with 0.
func (p *Process) WaitExit(limit time.Duration) error {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(limit):
		p.t.Fatalf("%s still runs after %v", p.name, limit)
	}
	return p.err
}

// Kill ends the process with SIGKILL, and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// Result is the outcome of a program that ran to its end.
type Result struct {
	Stdout, Stderr string
	ExitCode       int
}

// Exec runs a program in the host to its end, for a minute at most.
func (h *Host) Exec(program string, args ...string) Result {
	h.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := command(program, args...)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	p := h.spawn(cmd)
	defer p.Kill()
	_ = p.WaitExit(time.Minute) // The exit code says it.
	return Result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func command(program string, args ...string) *exec.Cmd {
	return exec.Command(program, args...)
}

// Run is Exec for a program that must succeed. It returns the standard output.
func (h *Host) Run(program string, args ...string) string {
	h.t.Helper()
	result := h.Exec(program, args...)
	if result.ExitCode != 0 {
		h.t.Fatalf("%s: %s %s: exit code %d\n%s%s", h.Name, program, strings.Join(args, " "), result.ExitCode, result.Stdout, result.Stderr)
	}
	return result.Stdout
}

// Nft runs commands or a ruleset through the nft program, and returns what it prints.
func (h *Host) Nft(text string) string {
	h.t.Helper()
	return h.Run("nft", text)
}
