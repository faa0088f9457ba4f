// Package printable makes text from files, peers and the command line safe to
// show on a terminal or to use as a metric's label.
package printable

import (
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// String replaces control characters, invisible ones and invalid UTF-8 with Go escapes.
func String(s string) string { return escape(s, "") }

// Lines is like String, but keeps line breaks and tabs.
func Lines(s string) string { return escape(s, "\n\t") }

func escape(s, keep string) string {
	var out strings.Builder
	copied := 0
	for i := 0; i < len(s); {
		r, size := utf8.DecodeRuneInString(s[i:])
		invalid := r == utf8.RuneError && size == 1
		if invalid || !unicode.IsPrint(r) && !strings.ContainsRune(keep, r) {
			quoted := strconv.Quote(s[i : i+size])
			out.WriteString(s[copied:i])
			out.WriteString(quoted[1 : len(quoted)-1])
			copied = i + size
		}
		i += size
	}
	if copied == 0 {
		return s
	}
	return out.String() + s[copied:]
}
