package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
)

// column is a kind of figure.
type column struct{ title, unit string }

var (
	oneStream    = column{"TCP", "Gbit/s"}
	cpuCost      = column{"CPU", "s/GB"}
	roundTrip    = column{"Round trip", "µs"}
	packetRate   = column{"64 B", "kpps"}
	largeWrites  = column{"1 MiB writes", "Gbit/s"}
	withCUBIC    = column{"CUBIC", "Gbit/s"}
	eightStreams = column{"8 streams", "Gbit/s"}

	speedColumns = []column{oneStream, cpuCost, roundTrip, packetRate, largeWrites, withCUBIC, eightStreams}
)

// metric is one measurement. It fills its column, and may fill others.
type metric struct {
	name   string
	column column
	// turns is how often a round takes it.
	turns   int
	measure func(r *rig, seconds int, into figures)
}

var metrics = []metric{
	{"rtt", roundTrip, 1, func(r *rig, _ int, into figures) { into.add(roundTrip, r.roundTripMicros()) }},
	{"tcp", oneStream, 1, func(r *rig, seconds int, into figures) {
		gigabits, cpu := r.tcp(seconds)
		into.add(oneStream, gigabits)
		into.add(cpuCost, cpu)
	}},
	// Tunnels differ here by less than the machine drifts, so the turns are short.
	{"pps", packetRate, 2, func(r *rig, seconds int, into figures) {
		into.add(packetRate, r.packetsPerSecond(time.Duration(seconds)*time.Second/20)/1000)
	}},
	tcpVariant("tcp1m", largeWrites, "--length", "1M"),
	tcpVariant("cubic", withCUBIC, "--congestion", "cubic"),
	tcpVariant("tcp8", eightStreams, "--parallel", "8"),
}

func tcpVariant(name string, c column, flags ...string) metric {
	return metric{name, c, 1, func(r *rig, seconds int, into figures) {
		gigabits, _ := r.tcp(seconds, flags...)
		into.add(c, gigabits)
	}}
}

func must(t lab.T, what string, err error) {
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// rig is a subject that is ready to be measured.
type rig struct {
	t        lab.T
	from, to *lab.Host
	// target is to's address through the subject.
	target netip.Addr
	// verify fails if the subject has not been what its title says.
	verify func()

	iperf     *lab.Process
	iperfRuns int
}

func (s subject) rig(t lab.T, n *lab.Network) *rig {
	if s.hub {
		c := n.AddSpoke()
		return newRig(t, n.B, c, netip.MustParseAddr(spokeAddress), s.connectHub(t, n, c))
	}
	return newRig(t, n.A, n.B, n.B.Inner6, s.connect(t, n))
}

func newRig(t lab.T, from, to *lab.Host, target netip.Addr, verify func()) *rig {
	from.WaitReachable(target)
	server := to.Spawn(exec.Command("iperf3", "--server", "--interval", "0", "--forceflush"))
	return &rig{t: t, from: from, to: to, target: target, verify: verify, iperf: server}
}

// tcp returns the rate that iperf3's receiver saw, and the whole machine's CPU seconds for each gigabyte.
func (r *rig) tcp(seconds int, flags ...string) (gigabitsPerSecond, cpuPerGigabyte float64) {
	r.iperfRuns++
	r.iperf.WaitOutput(fmt.Sprintf("(test #%d)", r.iperfRuns))
	busy := watchMachineCPU(r.t)
	flags = append(flags, "--json", "--interval", "0", "--client", r.target.String(), "--time", strconv.Itoa(seconds))
	output := r.from.Run("iperf3", flags...)
	cpu := busy()
	var report struct {
		End struct {
			Received struct{ Bytes, Seconds float64 } `json:"sum_received"`
		}
	}
	must(r.t, "read iperf3's report", json.Unmarshal([]byte(output), &report))
	gigabytes := report.End.Received.Bytes / 1e9
	if gigabytes == 0 {
		r.t.Fatalf("iperf3 moved nothing: %s", output)
	}
	return 8 * gigabytes / report.End.Received.Seconds, cpu.Seconds() / gigabytes
}

// smallPayload makes a packet of 64 bytes with IPv6 and either UDP or an ICMPv6 echo header.
const smallPayload = 64 - 40 - 8

// packetsPerSecond floods one UDP flow, and counts what the receiving program reads meanwhile.
func (r *rig) packetsPerSecond(length time.Duration) float64 {
	receiver := r.to.ListenUDP(r.target, 0)
	var sender net.Conn
	must(r.t, "open a UDP socket", r.from.Do(func() (err error) {
		sender, err = net.Dial("udp6", receiver.LocalAddr().String())
		return err
	}))
	var delivered atomic.Int64
	var running sync.WaitGroup
	running.Go(func() {
		for buffer := make([]byte, smallPayload); ; delivered.Add(1) {
			if _, err := receiver.Read(buffer); err != nil {
				return
			}
		}
	})
	running.Go(func() {
		for payload := make([]byte, smallPayload); ; {
			if _, err := sender.Write(payload); err != nil {
				return
			}
		}
	})
	start := time.Now()
	time.Sleep(length)
	rate := float64(delivered.Load()) / time.Since(start).Seconds()
	sender.Close()
	r.from.WaitReachable(r.target) // The queues have drained.
	receiver.Close()
	running.Wait()
	if rate == 0 {
		r.t.Fatalf("no UDP packet reached %v", r.target)
	}
	return rate
}

// roundTripMicros is the median of back-to-back pings, which the far kernel answers. The socket is kept
// from Go's poller, whose thread each reply might otherwise have to wake.
func (r *rig) roundTripMicros() float64 {
	const pings, echoRequest, echoReply = 1000, 128, 129
	var fd int
	must(r.t, "open an ICMPv6 socket", r.from.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
		return err
	}))
	defer unix.Close(fd)
	patience := unix.NsecToTimeval(lab.Patience.Nanoseconds())
	must(r.t, "set a timeout", unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &patience))
	must(r.t, "address the pings", unix.Connect(fd, &unix.SockaddrInet6{Addr: r.target.As16()}))
	request := make([]byte, 8+smallPayload)
	reply := make([]byte, 1500)
	request[0] = echoRequest
	times := make(sample, pings)
	for i := range times {
		start := time.Now()
		_, err := unix.Write(fd, request)
		for reply[0] = 0; (err == nil || errors.Is(err, unix.EINTR)) && reply[0] != echoReply; {
			_, err = unix.Read(fd, reply)
		}
		times[i] = time.Since(start).Seconds() * 1e6
		must(r.t, "ping", err)
	}
	return times.median()
}
