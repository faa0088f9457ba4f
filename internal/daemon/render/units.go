package render

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/udptund/udptund/internal/daemon/printable"
)

// scaled writes a quantity to three figures with an SI prefix: "1.25 GB".
func scaled(value float64, unit string) string {
	const prefixes = "kMGTPE"
	prefix := ""
	for i := 0; value >= 999.5 && i < len(prefixes); i++ {
		value /= 1000
		prefix = prefixes[i : i+1]
	}
	if prefix == "" {
		return fmt.Sprintf("%.0f %s", value, unit)
	}
	return fmt.Sprintf("%.3g %s%s", value, prefix, unit)
}

// compact is scaled in at most five characters, with no unit: "1.25G".
func compact(value float64) string { return strings.ReplaceAll(scaled(value, ""), " ", "") }

// shortShare writes a share in at most four characters: "1.2%", "12%", or "-" if it is not known.
func shortShare(share *float64) string {
	switch {
	case share == nil:
		return "-"
	case *share < 0.0995:
		return fmt.Sprintf("%.1f%%", 100**share)
	}
	return fmt.Sprintf("%.0f%%", 100**share)
}

// shorten cuts text to a width, and shows that it did.
func shorten(text string, limit int) string {
	const cut = "..."
	runes := []rune(printable.String(text))
	if len(runes) <= limit {
		return text
	}
	return string(runes[:limit-len(cut)]) + cut
}

// age writes the time since then in its two largest units.
func age(then, now time.Time) string {
	const (
		minute = 60
		hour   = 60 * minute
		day    = 24 * hour
	)
	switch s := int64(max(now.Sub(then), 0) / time.Second); {
	case s < minute:
		return fmt.Sprintf("%ds", s)
	case s < hour:
		return fmt.Sprintf("%dm%02ds", s/minute, s%minute)
	case s < day:
		return fmt.Sprintf("%dh%02dm", s/hour, s%hour/minute)
	default:
		return fmt.Sprintf("%dd%02dh", s/day, s%day/hour)
	}
}

func roundTrip(millis float64) string {
	switch {
	case millis <= 0:
		return "-"
	case millis < 9.995:
		return fmt.Sprintf("%.2f ms", millis)
	case millis >= 9999.5:
		return fmt.Sprintf("%.0f s", millis/1000)
	}
	return fmt.Sprintf("%.0f ms", millis)
}

func count[N int | uint64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// causes lists the counters that are not zero, largest first.
func causes(counters map[string]uint64) string {
	names := slices.SortedFunc(maps.Keys(counters), func(a, b string) int {
		return cmp.Or(cmp.Compare(counters[b], counters[a]), cmp.Compare(a, b))
	})
	var parts []string
	for _, name := range names {
		if counters[name] > 0 {
			parts = append(parts, fmt.Sprintf("%s %d", name, counters[name]))
		}
	}
	return strings.Join(parts, ", ")
}

func total(counters map[string]uint64) (sum uint64) {
	for _, n := range counters {
		sum += n
	}
	return sum
}

// someOf lists the first few names, and counts the rest.
func someOf(names []string) string {
	const shown = 5
	if len(names) <= shown {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:shown], ", "), len(names)-shown)
}
