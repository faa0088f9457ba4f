// Package stepdown finds out why data is lost, and sends it in a plainer way if that cures the loss.
//
// Say that a firewall mark steers a path's packets, which the kernel path bypasses, under 1,000 packets a second:
//
//	  0 ms  Data is lost. Counts are exchanged ten times a second.        probes.go
//	300 ms  Two intervals have lost it all, so probes of the data's       examine.go
//	        size and checksum go out.
//	500 ms  They pass. The way of sending is at fault, and a trial        trial.go
//	        takes the first step: it leaves the kernel path.
//	800 ms  The data arrives, so the step is kept.
//	   5 s  The kernel path gets 50 ms of data, and loses it. The next    retry.go
//	        retry is twice as far off.
//
// If probes are lost alike, or wait in a full queue, or the peer dropped the data itself, no step can help,
// and the Verdict only names the cause. While flows are being rerouted, loss is not held against anything.
//
// It has no socket, goroutine or clock.
package stepdown

import (
	"math/rand/v2"
	"time"

	"github.com/udptund/udptund/internal/path/loss"
	"github.com/udptund/udptund/internal/path/probing"
)

// Input is the state of the path, as the Monitor's caller knows it.
type Input struct {
	// Sent counts the data packets so far, and SentByKernel those of them that took the kernel path.
	Sent, SentByKernel uint64
	// Zero says that probes have proven zero checksums.
	Zero bool
	// Rerouting says that a leg is under suspicion, or that flows have only just left one.
	Rerouting bool
	// OnFailingLegs says that legs fail, and that flows stay on them.
	OnFailingLegs bool
}

// Cause is why data is lost.
type Cause uint8

// The causes.
const (
	Unknown    Cause = iota
	Path             // probes are lost alike
	Congestion       // probes wait in a full queue
	Legs             // some legs fail
	Receiver         // the peer drops the data itself
	DataOnly         // probes pass, and no step helps
)

// Verdict is what a Monitor has concluded.
type Verdict struct {
	// Steps are in force. Trying says that they are on trial, or that the kept ones are lifted for a retry.
	Steps  Steps
	Trying bool
	// Cured is the share of loss that the kept steps ended.
	Cured float64
	// Lost says that loss is lasting, and Cause why.
	Lost  bool
	Cause Cause
}

// Monitor watches the data that one path sends. After each Answered, call Poll until it
// has nothing more to send, read Verdict, and sleep until Next. It is not safe for concurrent use.
type Monitor struct {
	rand   probing.Rand
	in     Input
	counts loss.Counter
	probes probes
	// inKernel says that the latest data took the kernel path.
	inKernel bool
	// noise is the most packets that have lately seemed lost, and then turned up.
	noise float64

	// steps have been in force since mark packets were sent.
	steps, kept Steps
	mark        uint64
	// cured is the loss that kept ended.
	cured hypotheses
	// unconfirmed says that the loss has yet to return without the steps.
	unconfirmed bool

	examination examination
	rest        rest
	cause       Cause
	// trial is nil unless steps differ from kept, or a retry awaits its counts.
	trial *trial
	retry retry
}

// New returns a Monitor. random replaces the source of nonces for simulations, and is otherwise nil.
func New(random rand.Source) *Monitor { return &Monitor{rand: probing.NewRand(random)} }

// Poll returns the next probe to send now, or false when there is none.
func (m *Monitor) Poll(now time.Time, in Input) (Probe, bool) {
	if in.Sent != m.in.Sent {
		m.inKernel = in.SentByKernel != m.in.SentByKernel
	}
	if m.in = in; in.Rerouting {
		m.Restart(now)
	}
	m.expireProbes(now)
	m.advanceTrial(now)
	if m.trial == nil {
		m.examine(now)
	}
	examining := m.examination.fresh(now) && m.examination.credited > 0
	if m.trial == nil && !examining && probing.Due(m.retry.due, now) {
		m.startRetry(now)
	}
	return m.nextProbe(now)
}

// Next is when to call Poll again, once it has returned false, if nothing happens before.
func (m *Monitor) Next(now time.Time) time.Time {
	next := m.probesDue()
	switch {
	case m.trial != nil:
		return probing.Earliest(next, now.Add(m.trial.tick()))
	case m.examination.fresh(now):
		return probing.Earliest(next, now.Add(countGap)) // A trickle's next packet should be counted at once.
	}
	return probing.Earliest(next, m.retry.due)
}

// observe takes an interval of data whose fate is known.
func (m *Monitor) observe(now time.Time, i loss.Interval) {
	m.noise = max(m.noise*0.98, -i.Lost)
	switch {
	case m.trial != nil:
		m.judgeTrial(now, i)
	case i.From >= m.mark:
		m.examination.observe(now, i)
	}
}

func (m *Monitor) setSteps(steps Steps) { m.steps, m.mark = steps, m.in.Sent }

// Restart sets aside the evidence so far, because something else about the path has changed.
func (m *Monitor) Restart(now time.Time) {
	if m.trial != nil && m.kept != 0 {
		m.retry.due = now.Add(firstRetry)
	}
	m.trial, m.examination, m.rest = nil, examination{}, rest{}
	m.setSteps(m.kept)
}

// Reset also forgets the counts, because the path is down. It keeps the steps.
func (m *Monitor) Reset(now time.Time) {
	m.Restart(now)
	m.counts, m.probes, m.cause = loss.Counter{}, probes{}, Unknown
}

// Suspicious reports whether data has been lost for a reason that is not yet known.
func (m *Monitor) Suspicious() bool { return m.examination.earned > 0 }

// NeedsExactCount reports whether the next Poll may change the steps, and so must know which packets went before.
func (m *Monitor) NeedsExactCount() bool {
	return m.examination.data.lossy > 0 || m.trial != nil || m.kept != 0
}

// Loss returns the recent loss.
func (m *Monitor) Loss() loss.History { return m.counts.History }

// Verdict returns the present conclusion.
func (m *Monitor) Verdict(now time.Time) Verdict {
	v := Verdict{Steps: m.steps, Trying: m.steps != m.kept || m.unconfirmed, Lost: m.counts.Lasting(now) > 0}
	if m.kept != 0 {
		v.Cured = m.cured.measured
	}
	if v.Lost {
		v.Cause = m.cause
	}
	return v
}
