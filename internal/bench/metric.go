package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/lab"
)

// The columns of the tables.
const (
	oneStream    = "TCP, Gbit/s"
	largeWrites  = "1 MiB writes, Gbit/s"
	withCUBIC    = "CUBIC, Gbit/s"
	eightStreams = "8 streams, Gbit/s"
	cpuCost      = "CPU, s/GB"
	packetRate   = "64 B, kpacket/s"
	roundTrip    = "Round trip, µs"
	memory       = "Memory, MiB"
)

// metric is one measurement. It fills its column, and may fill others.
type metric struct {
	name, column string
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
	tcpVariant("tcp1m", largeWrites, "--length", "1M"),
	tcpVariant("cubic", withCUBIC, "--congestion", "cubic"),
	tcpVariant("tcp8", eightStreams, "--parallel", "8"),
	// Tunnels differ here by less than the machine drifts, so it takes many short turns.
	{"pps", packetRate, 5, func(r *rig, seconds int, into figures) {
		into.add(packetRate, r.packetsPerSecond(time.Duration(seconds)*time.Second/10)/1000)
	}},
}

func tcpVariant(name, column string, flags ...string) metric {
	return metric{name, column, 1, func(r *rig, seconds int, into figures) {
		gigabits, _ := r.tcp(seconds, flags...)
		into.add(column, gigabits)
	}}
}

func must(t lab.T, what string, err error) {
	if err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// tcp returns the rate that iperf3's receiver saw, and the whole machine's CPU seconds for each gigabyte.
func (r *rig) tcp(seconds int, flags ...string) (gigabitsPerSecond, cpuPerGigabyte float64) {
	r.iperfRuns++
	r.iperf.WaitOutput(fmt.Sprintf("(test #%d)", r.iperfRuns))
	busy := watchMachineCPU(r.t)
	flags = append(flags, "--json", "--interval", "0", "--client", r.target.String(), "--time", strconv.Itoa(seconds))
	output := r.network.A.Run("iperf3", flags...)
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
	receiver := r.network.B.ListenUDP(r.target, 0)
	var sender net.Conn
	must(r.t, "open a UDP socket", r.network.A.Do(func() (err error) {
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
	r.network.A.WaitReachable(r.target) // The queues have drained.
	receiver.Close()
	running.Wait()
	if rate == 0 {
		r.t.Fatalf("no UDP packet reached %v", r.target)
	}
	return rate
}

// roundTripMicros is the median of back-to-back pings, which B's kernel answers. The socket is kept
// from Go's poller, whose thread each reply might otherwise have to wake.
func (r *rig) roundTripMicros() float64 {
	const pings, echoRequest, echoReply = 1000, 128, 129
	var fd int
	must(r.t, "open an ICMPv6 socket", r.network.A.Do(func() (err error) {
		fd, err = unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMPV6)
		return err
	}))
	defer unix.Close(fd)
	patience := unix.NsecToTimeval(lab.Patience.Nanoseconds())
	must(r.t, "set a timeout", unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &patience))
	must(r.t, "address the pings", unix.Connect(fd, &unix.SockaddrInet6{Addr: r.target.As16()}))
	request, reply := make([]byte, 8+smallPayload), make([]byte, 1500)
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
