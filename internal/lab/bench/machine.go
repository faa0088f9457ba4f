package main

import (
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

func describeMachine() string {
	processor := runtime.GOARCH
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo") // Not every architecture names its processor there.
	if model := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(cpuinfo); model != nil {
		processor = string(model[1])
	}
	if strings.Contains(string(cpuinfo), " hypervisor") {
		processor += ", virtual"
	}
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	version, _, _ := strings.Cut(strings.TrimSpace(string(release)), "-")
	congestion, _ := os.ReadFile("/proc/sys/net/ipv4/tcp_congestion_control")
	return fmt.Sprintf("Measured on %d cores (%s) with Linux %s and %s. TCP uses %s by default.\n",
		runtime.NumCPU(), processor, version, runtime.Version(),
		strings.ToUpper(strings.TrimSpace(string(congestion))))
}

// watchMachineCPU returns a function that gives the CPU time spent since, by everything on the machine.
// It subtracts idle time from wall time, because the kernel measures idle time and only samples the rest.
func watchMachineCPU(t lab.T) func() time.Duration {
	start := time.Now()
	_, before := unusedCPU(t)
	return func() time.Duration {
		cpus, after := unusedCPU(t)
		return time.Duration(cpus)*time.Since(start) - (after - before)
	}
}

func unusedCPU(t lab.T) (cpus int, unused time.Duration) {
	const userHZ = 100
	stat, err := os.ReadFile("/proc/stat")
	must(t, "read the CPU times", err)
	var other, idle, iowait, steal int64
	_, err = fmt.Sscanf(string(stat), "cpu %d %d %d %d %d %d %d %d", &other, &other, &other, &idle, &iowait, &other, &other, &steal)
	must(t, "parse /proc/stat", err)
	return strings.Count(string(stat), "\ncpu"), time.Duration(idle+iowait+steal) * (time.Second / userHZ)
}
