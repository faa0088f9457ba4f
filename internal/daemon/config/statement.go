package config

import (
	"fmt"
	"iter"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The TOML library recurses on nesting, and takes time that grows with the square of a
// dotted key's length. These bounds are checked before it sees a statement.
const (
	maxNesting   = 8
	maxKeyLength = 200
	maxValues    = 25 * maxTunnels
)

// statement is one table header or one key with its value, which may span lines.
//
// The TOML library keeps one position for all the [[tunnel]] entries of a key, and stops at
// its first error. Giving it one statement at a time yields every error, each with its line.
type statement struct {
	line int
	// text has no comments. Outside strings it is in lower case, with plain spaces.
	text string
	// excess, if set, says which bound the statement broke. No statement follows it.
	excess string
}

func (s statement) isHeader() bool { return strings.HasPrefix(s.text, "[") }

func statements(text string) iter.Seq[statement] {
	return func(yield func(statement) bool) {
		for sc := (scanner{rest: text, line: 1}); sc.rest != ""; {
			s := sc.next()
			if s.excess == "" && s.text == "" {
				continue
			}
			if !yield(s) || s.excess != "" {
				return
			}
		}
	}
}

type scanner struct {
	rest string
	line int
	out  []byte
}

// next consumes up to the first line end that is outside all strings and brackets.
func (sc *scanner) next() statement {
	s := statement{line: sc.line}
	sc.out = sc.out[:0]
	depth := 0
	values := 0
	keyStart := 0
	for ended := false; !ended && sc.rest != "" && s.excess == ""; {
		switch sc.rest[0] {
		case '#':
			sc.rest = sc.rest[indexOrEnd(sc.rest, "\n"):]
			continue
		case '"', '\'':
			sc.take(stringLength(sc.rest))
			continue
		case '\n':
			ended = depth <= 0 || sc.out[0] == '['
		case '[', '{':
			depth++
			keyStart = len(sc.out)
		case ']', '}':
			depth--
		case ',':
			values++
			keyStart = len(sc.out)
		case '=':
			if len(sc.out)-keyStart > maxKeyLength {
				s.excess = "the key is too long, or nested too deeply"
			}
			keyStart = len(sc.out)
		}
		sc.takeFolded()
		if depth > maxNesting {
			s.excess = fmt.Sprintf("brackets are nested more than %d deep", maxNesting)
		} else if values > maxValues {
			s.excess = fmt.Sprintf("the list has more than %d values", maxValues)
		}
	}
	s.text = strings.TrimSpace(string(sc.out))
	if s.excess == "" && s.isHeader() && len(s.text) > maxKeyLength {
		s.excess = "the table's name is too long, or nested too deeply"
	}
	return s
}

func (sc *scanner) take(n int) {
	sc.line += strings.Count(sc.rest[:n], "\n")
	sc.out = append(sc.out, sc.rest[:n]...)
	sc.rest = sc.rest[n:]
}

// takeFolded takes one character, with a run of spaces of any kind as one space.
func (sc *scanner) takeFolded() {
	r, size := utf8.DecodeRuneInString(sc.rest)
	switch {
	case r == '\n':
		sc.line++
		sc.out = append(sc.out, '\n')
	case 'A' <= r && r <= 'Z':
		sc.out = append(sc.out, byte(unicode.ToLower(r)))
	case unicode.IsSpace(r) || r == '\uFEFF': // files joined by cat have marks in the middle
		if n := len(sc.out); n > 0 && sc.out[n-1] != ' ' {
			sc.out = append(sc.out, ' ')
		}
	default:
		sc.out = append(sc.out, sc.rest[:size]...)
	}
	sc.rest = sc.rest[size:]
}

// stringLength measures the TOML string at the start of s. A one-line string that is
// not closed ends with its line.
func stringLength(s string) int {
	quote := s[:1]
	if len(s) >= 3 && s[1] == s[0] && s[2] == s[0] {
		quote = s[:3]
	}
	for i := len(quote); i < len(s); i++ {
		switch {
		case s[i] == '\n' && len(quote) == 1:
			return i
		case s[i] == '\\' && s[0] == '"' && !strings.HasPrefix(s[i+1:], "\n"):
			i++
		case strings.HasPrefix(s[i:], quote):
			end := i + len(quote)
			// A multi-line string may end in one or two quotes of its own.
			for len(quote) == 3 && end < min(len(s), i+5) && s[end] == s[0] {
				end++
			}
			return end
		}
	}
	return len(s)
}

func indexOrEnd(s, sub string) int {
	if i := strings.Index(s, sub); i >= 0 {
		return i
	}
	return len(s)
}
