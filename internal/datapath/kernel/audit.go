package kernel

// The engine is given up after lossyAudits in which it lost a lossyShare'th of its packets, with no
// clean one between. A host that is short of CPU drops less there, and would drop more without it.
const (
	lossyAudits = 3
	lossyShare  = 20
)

// passage counts the received packets of one tunnel that have entered the engine, and left it.
type passage struct{ entered, left uint64 }

func (p passage) missing() uint64 { return max(p.entered, p.left) - p.left }

// ledger tells a tunnel's packets that the engine has lost from those that are still inside.
type ledger struct {
	last passage
	// entered counts the packets that lost is about.
	entered, lost uint64
}

// audit takes the latest counts, and returns the rise in its own since the last call.
// A packet is lost once it has been missing from two audits.
func (l *ledger) audit(now passage) (entered, lost uint64) {
	before := *l
	missingTwice := min(before.last.missing(), now.missing())
	l.last = now
	l.entered = before.last.entered
	l.lost = max(before.lost, missingTwice)
	return l.entered - before.entered, l.lost - before.lost
}

// judge takes the sums of an audit over all tunnels, and reports whether the engine should be given up.
func (e *engine) judge(entered, lost uint64) bool {
	if lost > 0 && lost*lossyShare >= entered {
		e.lossy++
	} else if entered > 0 {
		e.lossy = 0
	}
	return e.near != 0 && e.lossy >= lossyAudits
}

// auditEngine does without an engine that loses packets. The caller holds d.mu.
func (d *Datapath) auditEngine() {
	if !d.running {
		return
	}
	var entered, lost uint64
	for _, h := range d.handles {
		h.mu.Lock()
		_, now := d.traffic.read(h.slot)
		newlyEntered, newlyLost := h.ledger.audit(now)
		h.mu.Unlock()
		entered += newlyEntered
		lost += newlyLost
	}
	tooLossy := d.engine.judge(entered, lost)
	if tooLossy {
		d.engine.giveUp(errEngineLoses)
		d.reviewDue.raise()
	}
}
