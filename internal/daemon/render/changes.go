package render

import (
	"fmt"
	"strings"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/tunnel"
)

// Changes says in one line what a reload did.
func Changes(c control.Changes) string {
	var parts []string
	note := func(verb string, names []string) {
		if len(names) > 0 {
			parts = append(parts, verb+" "+someOf(names))
		}
	}
	note("added", c.Added)
	note("changed", c.Changed)
	note("removed", c.Removed)
	note("applied", c.Settings)
	if len(parts) == 0 {
		return "nothing changed"
	}
	if c.Unchanged > 0 {
		parts = append(parts, fmt.Sprintf("%s unchanged", count(c.Unchanged, "tunnel")))
	}
	if c.UnchangedOverlays > 0 {
		parts = append(parts, fmt.Sprintf("%s unchanged", count(c.UnchangedOverlays, "overlay")))
	}
	return printable.String(strings.Join(parts, "; "))
}

// DryRun says what a reload would do. Unlike Changes, it leaves out no name.
func DryRun(c control.Changes) string {
	var lines []string
	note := func(verb string, names []string) {
		if len(names) > 0 {
			lines = append(lines, verb+" "+strings.Join(names, ", "))
		}
	}
	note("add", c.Added)
	note("change", c.Changed)
	note("remove", c.Removed)
	note("apply", c.Settings)
	if len(lines) == 0 {
		return "A reload would change nothing.\n"
	}
	if c.Unchanged > 0 {
		lines = append(lines, fmt.Sprintf("leave %s unchanged", count(c.Unchanged, "tunnel")))
	}
	if c.UnchangedOverlays > 0 {
		lines = append(lines, fmt.Sprintf("leave %s unchanged", count(c.UnchangedOverlays, "overlay")))
	}
	return linesUnder("A reload would:", lines) + interruptions(c.Interruptions) + "Nothing was changed.\n"
}

func interruptions(list []tunnel.Interruption) string {
	if len(list) == 0 {
		return "No traffic would be interrupted.\n"
	}
	var certain, possible []string
	for _, i := range list {
		line := i.Name + ": " + i.Detail
		if i.Key != "" {
			line = fmt.Sprintf("%s (%s): %s", i.Name, i.Key, i.Detail)
		}
		if i.Certain {
			certain = append(certain, line)
		} else {
			possible = append(possible, line)
		}
	}
	return linesUnder("This would interrupt traffic:", certain) + linesUnder("This may interrupt traffic:", possible)
}

// linesUnder is empty if lines is.
func linesUnder(heading string, lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	var b strings.Builder
	b.WriteString(heading + "\n")
	for _, line := range lines {
		b.WriteString("  " + printable.String(line) + "\n")
	}
	return b.String()
}
