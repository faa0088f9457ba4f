package lab

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// ResidentMiB returns the memory that the process has resident now.
func (p *Process) ResidentMiB() float64 { return p.memory("VmRSS:") }

// PeakMiB returns the most memory that the process has had resident.
func (p *Process) PeakMiB() float64 { return p.memory("VmHWM:") }

func (p *Process) memory(field string) float64 {
	p.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))
	var kibibytes float64
	if err == nil {
		_, line, _ := strings.Cut(string(status), field)
		_, err = fmt.Sscan(line, &kibibytes)
	}
	if err != nil {
		p.t.Fatalf("read the memory of %s: %v", p.name, err)
	}
	return kibibytes / 1024
}

// CPU returns the processor time that the process has used.
func (p *Process) CPU() time.Duration {
	const scheduled = 2
	var spent unix.Timespec
	if err := unix.ClockGettime(int32(^p.Pid()<<3|scheduled), &spent); err != nil {
		p.t.Fatalf("read a process's CPU time: %v", err)
	}
	return time.Duration(spent.Nano())
}

// CoreShare watches the process for a span of time, and returns the share of a core that it used.
func (p *Process) CoreShare(span time.Duration) float64 {
	before := p.CPU()
	time.Sleep(span)
	return (p.CPU() - before).Seconds() / span.Seconds()
}
