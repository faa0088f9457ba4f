package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab"
)

// In these results the second round was slow for both subjects, and the second row failed.
var (
	twoRows    = speedRows[:2]
	wireOnly   = []lab.LinkKind{lab.Wire}
	someSpeeds = speeds{lab.Wire: {
		twoRows[0].reference: {oneStream: {20, 10, 24}},
		twoRows[0].subject:   {oneStream: {10, 5, 6}},
	}}
)

func TestSpeedTableGivesMediansOfRatiosTakenByRound(t *testing.T) {
	want := `|                    |   TCP, wire |
|--------------------|------------:|
| **VXLAN, zero**    | 20.0 Gbit/s |
| udptund, zero      |    0.50±12% |
| udptund, zero, TAP |           – |
`
	if got := (options{rows: twoRows, links: wireOnly}).speedTable(someSpeeds); got != want {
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
	if err := rewriteSection(path, "a", "new\n"); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"b", "absent"} {
		if rewriteSection(path, name, "new\n") == nil {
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
