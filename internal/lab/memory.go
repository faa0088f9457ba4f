package lab

import (
	"fmt"
	"os"
	"strings"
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
