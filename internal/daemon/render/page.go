// Package render writes status, rates, diagnoses and reloads as text for people.
package render

import (
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/udptund/udptund/internal/daemon/printable"
)

// Screen describes where text goes. The zero value is a pipe: no colour and no limits.
type Screen struct {
	Colour        bool
	Width, Height int
}

// ScreenOf describes w as it is now. It honours NO_COLOR and TERM=dumb.
func ScreenOf(w io.Writer) Screen {
	file, ok := w.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" {
		return Screen{}
	}
	width, height, err := term.GetSize(int(file.Fd()))
	if err != nil {
		return Screen{}
	}
	return Screen{Colour: os.Getenv("NO_COLOR") == "", Width: width, Height: height}
}

// tone is the parameter of an ANSI SGR sequence.
type tone string

const (
	plain   tone = ""
	strong  tone = "1"
	bad     tone = "1;31"
	good    tone = "32"
	caution tone = "33"
)

// span is text in one tone.
type span struct {
	text string
	tone tone
}

const (
	labelWidth   = 13
	minTextWidth = 30
	columnGap    = 2
)

// page collects output. All text passes through put, which makes it printable.
type page struct {
	Screen
	strings.Builder
}

func (p *page) put(s span) {
	text := printable.String(s.text)
	if p.Colour && s.tone != plain {
		text = "\x1b[" + string(s.tone) + "m" + text + "\x1b[0m"
	}
	p.WriteString(text)
}

func (p *page) line(spans ...span) {
	for _, s := range spans {
		p.put(s)
	}
	p.WriteByte('\n')
}

// gap separates what follows from whatever is already there.
func (p *page) gap() {
	if p.Len() > 0 {
		p.line()
	}
}

// field writes an indented label and its text, or nothing if there is no text.
func (p *page) field(label string, t tone, text string) {
	if text == "" {
		return
	}
	margin := "  " + label
	for _, part := range p.wrap(text, labelWidth) {
		p.line(span{margin + padding(margin, labelWidth), plain}, span{part, t})
		margin = ""
	}
}

func (p *page) paragraph(t tone, text string) {
	for _, part := range p.wrap(text, 0) {
		p.line(span{part, t})
	}
}

// wrap breaks text to fit a terminal. In a pipe it stays on one line, for grep.
func (p *page) wrap(text string, indent int) []string {
	if p.Width == 0 {
		return []string{text}
	}
	limit := max(p.Width-indent, minTextWidth)
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && width(lines[last])+1+width(word) <= limit {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return lines
}

// table aligns rows of equal length. text/tabwriter would count the colour codes.
func (p *page) table(rows [][]span) {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i, cell := range row {
			widths[i] = max(widths[i], width(cell.text))
		}
	}
	for _, row := range rows {
		pending := ""
		for i, cell := range row {
			if cell.text != "" {
				p.WriteString(pending)
				p.put(cell)
				pending = ""
			}
			pending += padding(cell.text, widths[i]+columnGap)
		}
		p.line()
	}
}

func spans(t tone, texts ...string) []span {
	row := make([]span, len(texts))
	for i, text := range texts {
		row[i] = span{text, t}
	}
	return row
}

func width(text string) int { return utf8.RuneCountInString(printable.String(text)) }

func padding(text string, to int) string { return strings.Repeat(" ", max(to-width(text), 0)) }
