package render

import (
	"fmt"
	"strings"

	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/printable"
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
