package lab

import "time"

// Call is one direction of a voice call: G.711 in RTP.
var Call = FlowOptions{Count: 1, Size: 172, Interval: 20 * time.Millisecond}

// CallFilling returns a call's datagrams, sent often enough to take kilobits a second of a link in a default tunnel.
func CallFilling(kilobits int) FlowOptions {
	const headers = ethernetHeaderLen + 2*(ipv6HeaderLen+udpHeaderLen) + tunnelHeaderLen
	options := Call
	options.Interval = time.Duration(8*(headers+Call.Size)) * time.Millisecond / time.Duration(kilobits)
	return options
}

// BothWays is the same flows from each end of a tunnel to the other.
type BothWays struct{ FromA, FromB *Flows }

// StartBothWays starts flows between the ends' Inner6 addresses.
func (n *Network) StartBothWays(options FlowOptions) BothWays {
	n.t.Helper()
	return BothWays{StartFlows(n.A, n.B, n.B.Inner6, options), StartFlows(n.B, n.A, n.A.Inner6, options)}
}

// Measure watches the flows for a span of time, and then stops them. It adds up the datagrams of
// the two directions, and gives the longer of their delays.
func (b BothWays) Measure(span time.Duration) Delivery {
	start := time.Now()
	time.Sleep(span)
	end := time.Now()
	b.FromA.Stop()
	b.FromB.Stop()
	there := b.FromA.SentBetween(start, end)
	back := b.FromB.SentBetween(start, end)
	return Delivery{there.Sent + back.Sent, there.Lost + back.Lost, max(there.MedianDelay, back.MedianDelay)}
}

// Measure watches the stream for a span of time, and returns the kilobits a second that it delivered.
func (s *Stream) Measure(span time.Duration) float64 {
	start := time.Now()
	before := s.Received()
	time.Sleep(span)
	return kilobitsPerSecond(uint64(s.Received()-before), time.Since(start))
}

func kilobitsPerSecond(bytes uint64, span time.Duration) float64 {
	return 8 * float64(bytes) / 1000 / span.Seconds()
}
