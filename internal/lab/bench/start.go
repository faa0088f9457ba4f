package main

import (
	"errors"
	"net"
	"net/netip"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// startTimes run from the launch of a daemon.
type startTimes struct{ firstPing, firstStatus time.Duration }

func startCosts() []cost {
	row := func(name, title string, figure func(startTimes) time.Duration) cost {
		return cost{
			name: name, title: "2,000 tunnels to one peer: " + title, stage: peersStage, sharedRun: "start",
			measure: func(t lab.T, binary string, _ subject, _ time.Duration) outcome {
				return outcome{start: scale{tunnels: 2000}.measureStart(t, binary)}
			},
			limit:    func(outcome) string { return unmeasured },
			describe: func(got, _ outcome) string { return threeDigits(figure(got.start).Seconds()) },
		}
	}
	return []cost{
		row("start-ping", "s until the first forwards", func(s startTimes) time.Duration { return s.firstPing }),
		row("start-status", "s until status answers", func(s startTimes) time.Duration { return s.firstStatus }),
	}
}

// measureStart starts A toward a peer that has made all its tunnels.
func (s scale) measureStart(t lab.T, binary string) (times startTimes) {
	n, a, _ := s.start(t, binary)
	var conn *net.IPConn
	must(t, "open an ICMPv6 socket", n.A.Do(func() (err error) {
		conn, err = net.ListenIP("ip6:58", nil)
		return err
	}))
	defer conn.Close()

	launched := time.Now()
	a.Launch()
	t.Cleanup(func() { s.stop(t, a) })
	pinged := make(chan error, 1)
	go func() {
		err := pingUntilAnswered(conn, n.B.Inner6, launched.Add(s.patience()))
		times.firstPing = time.Since(launched)
		pinged <- err
	}()
	a.Status()
	times.firstStatus = time.Since(launched)
	must(t, "ping through the first tunnel", <-pinged)

	// A daemon that answered early must still go on to make every tunnel.
	a.WaitStarted()
	return times
}

// pingUntilAnswered sends a request every 10 ms and takes the reply to any, so that a lost one costs little time.
func pingUntilAnswered(conn *net.IPConn, to netip.Addr, deadline time.Time) error {
	const interval, echoRequest, echoReply = 10 * time.Millisecond, 128, 129
	request := make([]byte, 8)
	request[0] = echoRequest
	reply := make([]byte, 1500)
	for time.Now().Before(deadline) {
		_, _ = conn.WriteToIP(request, &net.IPAddr{IP: to.AsSlice()}) // It may fail until the device is up.
		if err := conn.SetReadDeadline(time.Now().Add(interval)); err != nil {
			return err
		}
		for {
			if _, _, err := conn.ReadFromIP(reply); err != nil {
				break
			}
			if reply[0] == echoReply {
				return nil
			}
		}
	}
	return errors.New("no reply came")
}
