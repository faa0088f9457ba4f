package path

import (
	"fmt"
	"time"

	"github.com/udptund/udptund/internal/path/probing"
	"github.com/udptund/udptund/internal/wire/message"
)

// A path logs each decision and its evidence at the debug level, and each control message at the trace level.

// logState has a line for each conclusion in which two States differ.
func (m *monitor) logState(now time.Time, was, is *State) {
	log := m.path.Log
	d := m.detectors
	if !log.IsDebug() {
		return
	}
	if was.Up != is.Up || was.Zero != is.Zero || was.Reason != is.Reason {
		log.Debug("judged the path", "up", is.Up, "send_zero", is.Zero, "reason", string(is.Reason), "evidence", is.Cause, "rtt", d.RTT.Smoothed().String())
	}
	if was.MTU != is.MTU || was.PeerMTU != is.PeerMTU {
		log.Debug("changed the path MTU", "from", was.MTU, "to", is.MTU, "link_mtu", m.setup.LinkMTU, "peer_path_mtu", is.PeerMTU.Path)
	}
	if was.Entropies != is.Entropies || was.LegFailure != is.LegFailure {
		log.Debug("changed the flows' labels and source ports", "source_ports", len(is.Entropies.SourcePorts()),
			"proven_labels", len(is.Entropies.Table), "share_failing", d.Legs.Legs().Failing)
	}
	if was.Data != is.Data || was.CountsUnanswered != is.CountsUnanswered {
		log.Debug("judged the data", "steps", is.Data.Steps.String(), "on_trial", is.Data.Trying, "lasting_loss", d.Counts.Lasting(now),
			"cause", is.Data.Cause.String(), "counts_unanswered", is.CountsUnanswered)
	}
	if was.DroppedDSCP != is.DroppedDSCP {
		log.Debug("tried every DSCP", "dropped", fmt.Sprint(is.DroppedDSCP))
	}
	if was.Fault != is.Fault {
		log.Debug("ranked the path among its tunnels' others", "fault", is.Fault.String(), "rtt", d.RTT.Smoothed().String(), "queued", d.RTT.Queued())
	}
}

var kindNames = map[message.Kind]string{
	message.Request: "request", message.Answer: "answer", message.SurveyRequest: "survey request", message.SurveyAnswer: "survey answer",
}

// outer is how a control message travels.
type outer struct {
	sourcePort uint16
	label      uint32
	zero       bool
	size       int
}

func (p *Path) traceMessage(verb string, m *message.Message, o outer, err error) {
	if !p.Log.IsTrace() {
		return
	}
	fields := []any{
		"nonce", fmt.Sprintf("%016x", m.Nonce), "vni", m.VNI, "flags", fmt.Sprintf("%#x", uint16(m.Flags)),
		"source_port", o.sourcePort, "flow_label", o.label, "zero", o.zero, "bytes", o.size,
	}
	if c := m.Counts; c.Epoch != 0 {
		fields = append(fields, "data_sent", c.Sent)
		if m.Kind == message.Answer {
			fields = append(fields, "data_arrived", c.Arrived, "data_dropped", c.Dropped)
		}
	}
	if err != nil {
		fields = append(fields, "error", err)
	}
	p.Log.Trace(verb+" "+kindNames[m.Kind], fields...)
}

// traceInnerProbe is for a standard peer, whose probes are inner packets.
func (p *Path) traceInnerProbe(q probing.Probe, err error) {
	if p.Peer != PeerUdptund && p.Log.IsTrace() {
		p.Log.Trace("sent probe", "nonce", fmt.Sprintf("%016x", q.Nonce), "zero", q.Zero, "size", q.Size, "error", err)
	}
}

func (p *Path) traceEchoReply(nonce uint64) {
	if p.Log.IsTrace() {
		p.Log.Trace("received echo reply", "nonce", fmt.Sprintf("%016x", nonce))
	}
}
