package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// cost is a row of the table that shows what probing costs a tunnel's users.
type cost struct {
	name, title string
	stage       stage
	// sharedRun names a measurement that serves this row and its neighbours, and is made once for all.
	sharedRun string
	measure   func(t lab.T, binary string, s subject, window time.Duration) outcome
	// limit says what is allowed, and describe what was measured.
	limit    func(outcome) string
	describe func(got, overVXLAN outcome) string
}

// run names the measurement that the row shows.
func (c cost) run() string { return cmp.Or(c.sharedRun, c.name) }

// stage is a group of rows that run side by side. The stages run in turn, so that the load of one adds to no time in another.
type stage int

const (
	controlStage stage = iota
	// slowLinkStage is judged against kernel VXLAN, which is then measured too.
	slowLinkStage
	healStage
	// peersStage needs the machine to itself, so its subjects take turns. It has only tunnels with zero checksums.
	peersStage
	stageCount
)

// outcome is what one subject did in one row. Each kind of row fills one field.
type outcome struct {
	usage    lab.Usage
	goodput  float64 // kbit/s
	delivery lab.Delivery
	healing  sample
	cpu      sample
	start    startTimes
	failed   bool
}

var (
	costs = slices.Concat(controlCosts(), slowLinkCosts(), []cost{callHealingCost(), idlePeersCost()}, startCosts())

	costColumns = []costColumn{
		{"zero", "udptund, zero", subject{datapath: kernel, checksum: lab.Zero, defaultMTU: true}},
		{"calculated", "udptund, calculated", subject{datapath: kernel, checksum: lab.Calculated, defaultMTU: true}},
		{"overlay", "overlay, zero", subject{datapath: overlay, checksum: lab.Zero}},
		{"baseline", "udptund, zero", subject{datapath: kernel, checksum: lab.Zero, defaultMTU: true, baseline: true}},
	}
)

type costColumn struct {
	name, title string
	subject     subject
}

func (s subject) reference() subject { return subject{datapath: vxlan, checksum: s.checksum} }

// costRun names one network of the table.
type costRun struct {
	row     string
	subject subject
}

func (o options) measureCosts() error {
	if len(o.costs) == 0 {
		return nil
	}
	outcomes := map[costRun]outcome{}
	var errs []error
	for current := range stageCount {
		rows := slices.DeleteFunc(slices.Clone(o.costs), func(c cost) bool { return c.stage != current })
		rows = slices.CompactFunc(rows, func(a, b cost) bool { return a.run() == b.run() })
		errs = append(errs, o.runStage(rows, outcomes))
	}
	return errors.Join(append(errs, o.publish("cost", o.costTable(outcomes)))...)
}

// runStage measures every subject of the rows, each in a network of its own.
func (o options) runStage(rows []cost, into map[costRun]outcome) error {
	const stagger = 200 * time.Millisecond // Daemons that all loaded their eBPF at once would starve each other.
	var (
		running sync.WaitGroup
		mu      sync.Mutex
		errs    []error
	)
	for _, c := range rows {
		progress("%s", c.title)
		for _, s := range c.subjects(o.costColumns) {
			binary, title := o.program(s.baseline, s.String())
			running.Go(func() {
				var got outcome
				err := lab.Run(os.Stderr, func(t lab.T) { got = c.measure(t, binary, s, o.window) })
				mu.Lock()
				defer mu.Unlock()
				if err != nil {
					errs = append(errs, fmt.Errorf("%s, %s: %w", c.title, title, err))
					got.failed = true
				}
				into[costRun{c.run(), s}] = got
			})
			if c.stage == peersStage {
				running.Wait()
			}
			time.Sleep(stagger)
		}
	}
	running.Wait()
	return errors.Join(errs...)
}

func (c cost) subjects(columns []costColumn) (subjects []subject) {
	for _, column := range columns {
		s := column.subject
		if c.stage == peersStage && (s.checksum != lab.Zero || s.datapath == overlay) {
			continue
		}
		subjects = append(subjects, s)
		if c.stage == slowLinkStage && !slices.Contains(subjects, s.reference()) {
			subjects = append(subjects, s.reference())
		}
	}
	return subjects
}

func (o options) costTable(outcomes map[costRun]outcome) [][]string {
	heading := []string{"", "Allowed"}
	for _, column := range costColumns {
		_, title := o.program(column.subject.baseline, column.title)
		heading = append(heading, title)
	}
	lines := [][]string{heading}
	for _, c := range costs {
		line := []string{c.title, unmeasured}
		for i, column := range costColumns {
			got, measured := outcomes[costRun{c.run(), column.subject}]
			overVXLAN := outcomes[costRun{c.run(), column.subject.reference()}]
			switch {
			case !measured:
				line = append(line, unmeasured)
			case got.failed || overVXLAN.failed:
				line = append(line, failed)
			default:
				line = append(line, c.describe(got, overVXLAN))
				if i == 0 {
					line[1] = c.limit(got)
				}
			}
		}
		lines = append(lines, line)
	}
	return lines
}
