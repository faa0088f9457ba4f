package printable

import (
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestEscapes(t *testing.T) {
	for in, want := range map[string]string{
		"tun0":           "tun0",
		"tünnel \"一\"":   "tünnel \"一\"",
		"a\x1b[2Jb":      `a\x1b[2Jb`,
		"a\u009bb":       `a\u009bb`,
		"a\u202eb":       `a\u202eb`,
		"\xffa\xc3":      `\xffa\xc3`,
		"two\nlines\x7f": `two\nlines\x7f`,
	} {
		if got := String(in); got != want {
			t.Errorf("String(%q) = %q, want %q", in, got, want)
		}
	}
	if got, want := Lines("a\n\tb\r"), "a\n\tb\\r"; got != want {
		t.Errorf("Lines = %q, want %q", got, want)
	}
}

func FuzzString(f *testing.F) {
	f.Add("tun0")
	f.Add("\x1b]0;\xff\u2028")
	f.Fuzz(func(t *testing.T, in string) {
		out := String(in)
		if !utf8.ValidString(out) || strings.ContainsFunc(out, unicode.IsControl) {
			t.Fatalf("String(%q) = %q", in, out)
		}
		if again := String(out); again != out {
			t.Fatalf("escaping %q again gave %q", out, again)
		}
	})
}
