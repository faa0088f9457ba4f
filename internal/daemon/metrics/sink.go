package metrics

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/tunnel"
)

// sink takes the series of one scrape.
type sink chan<- prometheus.Metric

func (s sink) put(m metric, value float64, labels ...string) {
	for i, label := range labels {
		labels[i] = printable.String(label)
	}
	s <- prometheus.MustNewConstMetric(m.desc, m.kind, value, labels...)
}

// subject is a sink for the series of one tunnel, overlay or peer, whose first labels say which.
type subject struct {
	sink   sink
	labels []string
}

func (s sink) about(labels ...string) subject { return subject{s, labels} }

func (s subject) put(m metric, value float64, labels ...string) {
	s.sink.put(m, value, slices.Concat(s.labels, labels)...)
}

// warnings gives one series for each kind, however many warnings are of that kind.
func (s subject) warnings(m metric, warnings []tunnel.Warning) {
	seen := map[string]bool{}
	for _, w := range warnings {
		if !seen[w.Kind] {
			seen[w.Kind] = true
			s.put(m, 1, w.Kind)
		}
	}
}

// loss leaves out a direction that is not known.
func (s subject) loss(m metric, loss tunnel.Loss) {
	if loss.Tx != nil {
		s.put(m, *loss.Tx, "tx")
	}
	if loss.Rx != nil {
		s.put(m, *loss.Rx, "rx")
	}
}
