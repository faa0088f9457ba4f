package explain

import (
	"fmt"
	"strings"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path"
	"github.com/udptund/udptund/internal/path/reroute"
	"github.com/udptund/udptund/internal/path/stepdown"
	"github.com/udptund/udptund/internal/path/survey"
)

func percent(share float64) string { return fmt.Sprintf("%.0f%%", max(100*share, 1)) }

// Steps says which steps are in force, and why.
func Steps(data stepdown.Verdict) string {
	var steps []string
	for _, step := range []struct {
		stepdown.Steps
		words string
	}{{stepdown.Socket, "by socket"}, {stepdown.Unsegmented, "without segmentation offload"}, {stepdown.Checksummed, "with checksums"}} {
		if data.Steps.Has(step.Steps) {
			steps = append(steps, step.words)
		}
	}
	switch how := strings.Join(steps, ", "); {
	case how == "":
		return ""
	case data.Trying:
		return "data is being lost while probes pass, so it is sent " + how + ", as a trial"
	default:
		return fmt.Sprintf("%s of the data was lost while probes passed, and sending it %s cured that", percent(data.Cured), how)
	}
}

// StepAdvice says what may have made the steps necessary.
func StepAdvice(steps stepdown.Steps) string {
	suspect := "a firewall rule of this host that marks or translates the tunnel's packets, which the kernel path bypasses"
	switch {
	case steps.Has(stepdown.Checksummed):
		suspect = "a middlebox or NIC that drops some datagrams with a zero checksum"
	case steps.Has(stepdown.Unsegmented):
		suspect = "NAT or a driver that spoils UDP segmentation on this host"
	}
	return "Look for " + suspect + ". The faster way is tried again by itself."
}

var causesOfLoss = [...]string{
	stepdown.Unknown:    "The cause is being examined.",
	stepdown.Path:       "Probes are lost alike, so the path is congested or faulty. Check its links' load and error counters.",
	stepdown.Congestion: "The path is congested: probes wait in a full queue, or the loss follows a flow. Send less, or find the bottleneck.",
	stepdown.Legs:       "Some legs of the path fail, and reroute = false leaves flows on them.",
	stepdown.Receiver:   "It reaches the peer, which drops it or cannot keep up. See the drops in the peer's status.",
	stepdown.DataOnly: "Probes pass, and no other way of sending helps. Look for a filter or a rate limit, " +
		"on the path or in either host's firewall, that tells data from probes.",
}

func causeOfLoss(state *path.State) string {
	if state.DroppedDSCP != 0 {
		return "Probes pass, but " + survey.DescribeDSCP(state.DroppedDSCP) + "."
	}
	return causesOfLoss[state.Data.Cause]
}

var waysOfFailing = [...]string{
	reroute.Dead: "are lost", reroute.Lossy: "suffer loss that the others do not", reroute.DropsZero: "lose zero checksums",
}

// DataFaults returns the faults of the named tunnel that its path has found in the data.
func DataFaults(name string, state *path.State, stats *path.Stats) (faults []health.Fault) {
	if state.Data.Lost || state.InboundLost {
		faults = append(faults, dataLost(state, stats))
	}
	if state.CountsUnanswered {
		faults = append(faults, health.Fault{Kind: health.CountsUnanswered, Detail: "Data is being sent, but the peer's counts do not come back, " +
			"so loss is unknown. The path is very lossy, or has a long queue."})
	}
	if state.LegFailure != reroute.None {
		faults = append(faults, legsFailing(name, state, stats))
	}
	return faults
}

func dataLost(state *path.State, stats *path.Stats) health.Fault {
	fault := health.Fault{Kind: health.DataLost}
	var sentences []string
	if state.Data.Lost {
		fault.Cause = causeOfLoss(state)
		sentences = append(sentences, percent(stats.Outbound.Lasting)+" of the data sent is lost.", fault.Cause)
	}
	if state.InboundLost {
		sentences = append(sentences, percent(stats.Inbound.Lasting)+" of the peer's data is not delivered here. The peer's status says why.")
	}
	fault.Detail = strings.Join(sentences, " ")
	return fault
}

func legsFailing(name string, state *path.State, stats *path.Stats) health.Fault {
	outcome := "Flows have been moved to the others."
	switch {
	case stats.Legs.Recovering:
		outcome = "They pass again, and the warning ends after a hold-down."
	case len(state.Entropies.Table) == 0:
		outcome = "Flows stay on them, because reroute = false."
	}
	return health.Fault{Kind: health.LegsFailing, Detail: fmt.Sprintf(
		"Probes on %s of flow labels and source ports %s, so a leg of the path is failing. %s `udptund probe %s` finds the router.",
		percent(stats.Legs.Failing), waysOfFailing[state.LegFailure], outcome, name)}
}
