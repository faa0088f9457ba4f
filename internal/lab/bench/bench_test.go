package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/udptund/udptund/internal/lab"
)

// In these results the second round was slow for both subjects, and the second row failed.
var (
	twoRows    = speedRows[:2]
	wireOnly   = []lab.LinkKind{lab.Wire}
	someSpeeds = speeds{lab.Wire: {
		twoRows[0].reference: {oneStream: {20, 10, 24}},
		twoRows[0].subject:   {oneStream: {10, 5, 6}},
		twoRows[1].subject:   nil,
	}}
)

func TestSpeedTableGivesMediansOfRatiosTakenByRound(t *testing.T) {
	want := `|                    |   TCP, wire | CPU, wire | Runs × rounds |
|--------------------|------------:|----------:|--------------:|
| **VXLAN, zero**    | 20.0 Gbit/s |         – |         1 × 3 |
| udptund, zero      |    0.50±12% |         – |         1 × 3 |
| udptund, zero, TAP |      failed |    failed |         1 × 3 |
`
	o := options{runs: 1, rounds: 3, metrics: metrics[1:2]}
	if got := table(o.speedTable(speedRows, twoRows, someSpeeds)); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestRunsThatDifferByOverATenthGiveARange(t *testing.T) {
	r := twoRows[0]
	for want, rates := range map[string]sample{
		"0.80 to 1.00": {8, 8, 10, 10, 9, 9},
		"1.00±2%":      {9.6, 9.8, 10, 10, 10.2, 10.4},
	} {
		results := map[subject]figures{r.reference: {oneStream: {10, 10, 10, 10, 10, 10}}, r.subject: {oneStream: rates}}
		if got := (options{runs: 3}).describeRatio(results, r, oneStream); got != want {
			t.Errorf("%v reads %q, want %q", rates, got, want)
		}
	}
}

func TestUpdateKeepsOnlyWhatWasNotMeasuredAndStillHasAPlace(t *testing.T) {
	old := table([][]string{
		{"", "x", "y", "gone"},
		{"**one**", "1", "2", "3"},
		{"same title", "4", "5", "6"},
		{"**two**", "7", "8", "9"},
		{"same title", "10", "11", "12"},
		{"gone", "13", "14", "15"},
	})
	lines := [][]string{
		{"", "x", "added", "y"},
		{"**one**", unmeasured, unmeasured, unmeasured},
		{"same title", "new", "new", unmeasured},
		{"**two**", unmeasured, unmeasured, unmeasured},
		{"same title", unmeasured, unmeasured, failed},
		{"never measured", unmeasured, unmeasured, unmeasured},
	}
	want := table([][]string{
		{"", "x", "added", "y"},
		{"**one**", "1", unmeasured, "2"},
		{"same title", "new", "new", "5"},
		{"**two**", "7", unmeasured, "8"},
		{"same title", "10", unmeasured, failed},
	})
	if got := table(fillFrom(parseTable(old), lines)); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestChartDrawsBarsInProportion(t *testing.T) {
	var svg struct {
		Rects []struct {
			Width string `xml:"width,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(chart(subjectsOf(twoRows), wireOnly, someSpeeds)), &svg); err != nil {
		t.Fatal(err)
	}
	if bars := svg.Rects[1:]; len(bars) != 2 || bars[0].Width != "218.2" || bars[1].Width != "65.5" {
		t.Errorf("the bars are %v, want two in the ratio of 20 to 6", bars)
	}
}

func TestRewriteSectionLeavesTheRestOfThePage(t *testing.T) {
	path := filepath.Join(t.TempDir(), "page.md")
	page := "intro\n<!-- a -->\nold\n<!-- /a -->\n<!-- b -->\nunclosed\n"
	if err := os.WriteFile(path, []byte(page), 0o600); err != nil {
		t.Fatal(err)
	}
	edit := func(string) string { return "new\n" }
	if err := rewriteSection(path, "a", edit); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"b", "absent"} {
		if rewriteSection(path, name, edit) == nil {
			t.Errorf("section %q was accepted", name)
		}
	}
	if got, _ := os.ReadFile(path); string(got) != strings.Replace(page, "old", "new", 1) {
		t.Errorf("the page is now %q", got)
	}
}

func TestHealingThatRanOutOfTimeIsNotShownAsAFigure(t *testing.T) {
	if got := describeHealing(sample{0.25, healPatience.Seconds(), 0.5}); got != "0.50 (>8)" {
		t.Errorf("got %q", got)
	}
}

func TestCostTableComparesEachSubjectWithItsOwnVXLAN(t *testing.T) {
	zero := costColumns[0].subject
	calculated := costColumns[1].subject
	release := costColumns[3].subject
	delivered := func(lost int, delay time.Duration) outcome {
		return outcome{delivery: lab.Delivery{Sent: 100_000, Lost: lost, MedianDelay: delay}}
	}
	outcomes := map[costRun]outcome{
		{"control-call-loss2", zero}:              {usage: lab.Usage{Control: 12, Data: 100}},
		{"link-128-tcp", zero}:                    {goodput: 95},
		{"link-128-tcp", zero.reference()}:        {goodput: 100},
		{"link-128-tcp", calculated}:              {goodput: 60},
		{"link-128-tcp", calculated.reference()}:  {goodput: 120},
		{"link-128-half", zero}:                   delivered(0, 3*time.Millisecond),
		{"link-128-half", zero.reference()}:       delivered(0, time.Millisecond),
		{"link-128-half", calculated}:             delivered(0, time.Millisecond),
		{"link-128-half", calculated.reference()}: {failed: true},
		{"link-128-half", release}:                delivered(1, 191*time.Millisecond),
	}
	want := `|                                                  |     Allowed | udptund, zero | udptund, calculated | udptund, zero, old |
|--------------------------------------------------|------------:|--------------:|--------------------:|-------------------:|
| Control, kbit/s: a call, 2% loss                 |      ≤ 20.0 |          12.0 |                   – |                  – |
| TCP on 128 kbit/s, ratio to VXLAN                |      ≥ 0.90 |          0.95 |                0.50 |                  – |
| 128 kbit/s half full: loss, delay beyond VXLAN's | 0%, < 30 ms |      0%, 2 ms |              failed |      0.01%, 190 ms |
`
	if got := table(options{baselineName: "old"}.costTable(outcomes)); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}
