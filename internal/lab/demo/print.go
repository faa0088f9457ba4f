package demo

import (
	"fmt"
	"io"
	"strings"
	"time"
)

// printer writes the demo's text. On a terminal, the values in a line stand out.
type printer struct {
	w      io.Writer
	colour bool
}

// The parameters of ANSI SGR sequences.
const (
	bold  = "1"
	faint = "2"
	green = "32"
	cyan  = "1;36"
)

func (p *printer) paint(style, text string) string {
	if !p.colour {
		return text
	}
	return "\x1b[" + style + "m" + text + "\x1b[0m"
}

// emphasised formats like its value, in bold.
type emphasised struct {
	printer *printer
	value   any
}

func (e emphasised) Format(state fmt.State, verb rune) {
	fmt.Fprint(state, e.printer.paint(bold, fmt.Sprintf(fmt.FormatString(state, verb), e.value)))
}

func (p *printer) line(format string, values ...any) {
	marked := make([]any, len(values))
	for i, value := range values {
		marked[i] = emphasised{p, value}
	}
	fmt.Fprintf(p.w, format+"\n", marked...)
}

func (p *printer) heading(number int, title string) {
	fmt.Fprintf(p.w, "\n%s\n", p.paint(cyan, fmt.Sprintf("%d. %s", number, title)))
}

// result prints something that was measured and found right.
func (p *printer) result(format string, values ...any) {
	p.line("   "+p.paint(green, "✓")+" "+format, values...)
}

func (p *printer) note(format string, values ...any) {
	fmt.Fprintln(p.w, "   "+p.paint(faint, fmt.Sprintf(format, values...)))
}

// remark prints an aside, wrapped to fit 80 columns.
func (p *printer) remark(text string) {
	const width = 74
	line := ""
	for word := range strings.FieldsSeq(text) {
		if line != "" && len(line)+len(word) > width {
			p.note(" %s", line)
			line = ""
		}
		line += " " + word
	}
	p.note(" %s", line)
}

func duration(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.1f s", d.Seconds())
}
