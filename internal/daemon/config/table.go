package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"
)

// section is a kind of table.
type section struct {
	name, header string
	keys         []string
}

var (
	daemonSection       = section{"daemon", "[daemon]", keyNames(daemonKeys)}
	zeroChecksumSection = section{"zero_checksum", "[zero_checksum]", keyNames(zeroChecksumKeys)}
	tunnelSection       = section{"tunnel", "[[tunnel]]", keyNames(tunnelKeys)}
	overlaySection      = section{"overlay", "[[overlay]]", keyNames(overlayKeys)}
	sections            = []section{daemonSection, zeroChecksumSection, tunnelSection, overlaySection}
)

const allHeaders = "[daemon], [zero_checksum], [[tunnel]] or [[overlay]]"

// repeats reports whether a file may have many tables of this kind, each with a name.
func (s section) repeats() bool { return strings.HasPrefix(s.header, "[[") }

// setting is a value as TOML gives it.
type setting struct {
	line      int
	value     any
	isDefault bool
	// rejected keeps one mistake from being reported twice.
	rejected bool
}

// table holds the known keys of one table of the file.
type table struct {
	section
	line     int
	settings map[string]setting
	faults   *report
}

// document is a file's values, sorted into tables but not yet interpreted.
type document struct {
	daemon, zeroChecksum *table
	tunnels, overlays    []*table
	faults               *report
}

func readDocument(text string, faults *report) *document {
	d := &document{faults: faults}
	d.daemon = d.newTable(daemonSection, 0)
	d.zeroChecksum = d.newTable(zeroChecksumSection, 0)
	var current *table // nil before the first header, and under a bad one
	atTop := true
	for s := range statements(text) {
		if s.excess != "" {
			faults.stop(s.line, s.excess+"; check that this is a udptund config file")
			break
		}
		switch values := d.parse(s, current); {
		case s.isHeader():
			current = d.enter(s, values)
			atTop = false
		case atTop:
			d.setTables(s.line, values)
		case current != nil:
			current.setAll(s.line, values)
		}
		if faults.stopped {
			break
		}
	}
	return d
}

func (d *document) newTable(kind section, line int) *table {
	return &table{section: kind, line: line, settings: map[string]setting{}, faults: d.faults}
}

// parse returns nil after reporting a syntax error. It never quotes the statement, which
// could be a secret: the file may be a key file named by mistake.
func (d *document) parse(s statement, current *table) map[string]any {
	var values map[string]any
	_, err := toml.Decode(s.text, &values)
	if err == nil {
		return values
	}
	line := s.line
	detail := err.Error()
	if syntax := (toml.ParseError{}); errors.As(err, &syntax) {
		line = s.line + max(syntax.Position.Line, 1) - 1
		detail = syntax.Message
	}
	if s.isHeader() {
		d.faults.add(line, nil, "this is not a table header; write "+allHeaders+" on a line of its own")
		return nil
	}
	subject := "this line"
	if key := strings.TrimSpace(s.text[:indexOrEnd(s.text, "=")]); current != nil && slices.Contains(current.keys, key) {
		subject = key
		current.settings[key] = setting{line: s.line, rejected: true}
	}
	if line != s.line {
		subject += fmt.Sprintf(", begun on line %d,", s.line)
	}
	d.faults.add(line, current, subject+" "+syntaxProblem(s.text, detail))
	return nil
}

func syntaxProblem(text, detail string) string {
	_, value, hasValue := strings.Cut(text, "=")
	value = strings.TrimSpace(value)
	switch {
	case strings.Contains(text, "\x00"):
		return "holds a zero byte; save the file as UTF-8 text"
	case !utf8.ValidString(text):
		return "is not UTF-8; save the file as UTF-8, since another code page is accepted only in comments"
	case strings.ContainsAny(text, "“”„‘’«»"):
		return `has typographic quotes; use straight ones (")`
	case !hasValue:
		return "is not of the form key = value; start a comment with #"
	case value == "":
		return "has no value; give one, or remove the line"
	case strings.Count(value, "[") > strings.Count(value, "]"):
		return "has a list that is not closed; add the ]"
	case !strings.ContainsAny(value, `"'`):
		return "has a value that is neither a plain number nor true or false; put text in double quotes"
	}
	return fmt.Sprintf("is not valid TOML (%s); check its quotes, commas and brackets", shorten(detail))
}

// enter returns the table that a header opens.
func (d *document) enter(s statement, header map[string]any) *table {
	for name, value := range header {
		inner, isSingle := value.(map[string]any)
		if len(inner) > 0 {
			d.faults.add(s.line, nil, fmt.Sprintf("%s is a nested table; use only %s", s.text, allHeaders))
			return nil
		}
		t := d.open(s.line, name)
		if t != nil && isSingle == t.repeats() {
			d.faults.add(s.line, nil, fmt.Sprintf("%s has the wrong number of brackets; write %s", s.text, t.header))
		}
		return t
	}
	return nil
}

func (d *document) open(line int, name string) *table {
	name = strings.ToLower(name)
	switch name {
	case daemonSection.name:
		return d.daemon
	case zeroChecksumSection.name:
		return d.zeroChecksum
	case tunnelSection.name:
		if len(d.tunnels) == maxTunnels {
			d.faults.stop(line, fmt.Sprintf("there are more than %d tunnels; share them among several daemons", maxTunnels))
			return nil
		}
		d.tunnels = append(d.tunnels, d.newTable(tunnelSection, line))
		return d.tunnels[len(d.tunnels)-1]
	case overlaySection.name:
		d.overlays = append(d.overlays, d.newTable(overlaySection, line))
		return d.overlays[len(d.overlays)-1]
	}
	remedy := "use " + allHeaders
	for _, s := range sections {
		if nearest(name, []string{s.name}) != "" {
			remedy = "did you mean " + s.header + "?"
		}
	}
	d.faults.add(line, nil, fmt.Sprintf("unknown table %s; %s", shorten(literal(name)), remedy))
	return nil
}

// setTables takes what stands before the first header: dotted keys and inline tables.
func (d *document) setTables(line int, values map[string]any) {
	for name, value := range values {
		for _, item := range items(value) {
			inner, isTable := item.(map[string]any)
			if !isTable {
				d.faults.add(line, nil, unknownKey(strings.ToLower(name), nil))
				return
			}
			t := d.open(line, name)
			if t == nil {
				return
			}
			t.setAll(line, inner)
		}
	}
}

func (t *table) setAll(line int, values map[string]any) {
	for _, written := range slices.Sorted(maps.Keys(values)) {
		key := strings.ToLower(written)
		if earlier, taken := t.settings[key]; taken {
			t.faults.add(line, t, fmt.Sprintf("%s is already set on line %d; remove one%s", key, earlier.line, t.duplicateHint(key)))
		} else if slices.Contains(t.keys, key) {
			t.settings[key] = setting{line: line, value: values[written]}
		} else {
			t.faults.add(line, t, unknownKey(key, t.keys))
		}
	}
}

func (t *table) duplicateHint(key string) string {
	if key == "name" || key == "remote" {
		return ", or start the next " + t.name + " with " + t.header
	}
	return ""
}

// unknownKey leaves the value out, which may be a secret.
func unknownKey(key string, known []string) string {
	candidates := slices.Clone(known)
	headers := map[string]string{}
	for _, s := range sections {
		for _, k := range s.keys {
			candidates = append(candidates, k)
			headers[k] = cmp.Or(headers[k], s.header)
		}
	}
	unknown := "unknown key " + shorten(literal(key))
	switch near := nearest(key, candidates); {
	case near == "": // There is nothing to suggest.
	case near == key:
		return fmt.Sprintf("%s is in the wrong place; move it under %s", key, headers[key])
	case slices.Contains(known, near):
		return fmt.Sprintf("%s; did you mean %s?", unknown, near)
	default:
		return fmt.Sprintf("%s; did you mean %s, under %s?", unknown, near, headers[near])
	}
	if known == nil {
		return unknown + "; settings go under " + allHeaders
	}
	return unknown + "; the keys here are " + strings.Join(known, ", ")
}

// reject reports a problem with a key's value, unless one has been reported already.
func (t *table) reject(key, problem string) {
	s := t.settings[key]
	if s.rejected {
		return
	}
	s.rejected = true
	t.settings[key] = s
	subject := key + " = " + shorten(literal(s.value))
	if s.isDefault && s.value == nil {
		subject = key + " (not set)"
	} else if s.isDefault {
		subject += " (the default)"
	}
	t.faults.add(s.line, t, subject+" "+problem)
}

func (t *table) require(key, example string) {
	if _, ok := t.settings[key]; !ok {
		t.settings[key] = setting{line: t.line, rejected: true}
		t.faults.add(t.line, t, fmt.Sprintf("%s is missing; add a line such as %s", key, example))
	}
}

// label names a tunnel or overlay at the start of an error.
func (t *table) label() string {
	if t == nil || !t.repeats() {
		return ""
	}
	if name, _ := text(t.settings["name"].value); name != "" {
		return t.name + " " + shorten(literal(name)) + ": "
	}
	return t.name + ": "
}
