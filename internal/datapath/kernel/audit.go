package kernel

// The engine is given up after lossyAudits in which it lost a lossyShare'th of its packets, with no
// clean one between. A host that is short of CPU drops less there, and would drop more without it.
const (
	lossyAudits = 3
	lossyShare  = 20
)

// engineCounts counts the received packets of one tunnel that have entered the engine, and left it.
type engineCounts struct{ entered, left uint64 }

func (p engineCounts) missing() uint64 { return max(p.entered, p.left) - p.left }

// lossTracker tells a tunnel's packets that the engine has lost from those that are still inside.
type lossTracker struct {
	last engineCounts
	// entered counts the packets that had entered by the audit before last, and lost those of them that never left.
	entered, lost uint64
}

// audit takes the latest counts, and returns the rise in its own since the last call.
// A packet is lost once it has been missing from two audits.
func (l *lossTracker) audit(now engineCounts) (entered, lost uint64) {
	before := *l
	missingTwice := min(before.last.missing(), now.missing())
	l.last = now
	l.entered = before.last.entered
	l.lost = max(before.lost, missingTwice)
	return l.entered - before.entered, l.lost - before.lost
}

// recordAudit takes the sums of an audit over all tunnels, and reports whether the engine should be given up.
func (e *engine) recordAudit(entered, lost uint64) bool {
	if lost > 0 && lost*lossyShare >= entered {
		e.lossy++
	} else if entered > 0 {
		e.lossy = 0
	}
	return e.near != 0 && e.lossy >= lossyAudits
}

// auditEngine counts the packets lost in the engine, and gives it up if they are too many.
// The caller holds d.mu.
func (d *Datapath) auditEngine() {
	if !d.running {
		return
	}
	var entered, lost uint64
	for _, h := range d.handles {
		_, now := d.traffic.read(h.slot)
		newlyEntered, newlyLost := h.lossTracker.audit(now)
		h.lostInEngine.Store(h.lossTracker.lost)
		entered += newlyEntered
		lost += newlyLost
	}
	tooLossy := d.engine.recordAudit(entered, lost)
	if tooLossy {
		d.engine.giveUp(errEngineLoses)
		d.reviewDue.raise()
	}
}
