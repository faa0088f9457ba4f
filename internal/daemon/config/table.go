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
	defaultsSection     = section{"defaults", "[defaults]", sharedKeys()}
	sections            = []section{daemonSection, zeroChecksumSection, tunnelSection, overlaySection, defaultsSection}
	// topSection is what stands before the first header, and is no table.
	topSection = section{keys: []string{includeKey}}
)

const allHeaders = "[daemon], [zero_checksum], [defaults], [[tunnel]] or [[overlay]]"

// repeats reports whether a file may have many tables of this kind, each with a name.
func (s section) repeats() bool { return strings.HasPrefix(s.header, "[[") }

// setting is a value as TOML gives it.
type setting struct {
	at    place
	value any
	// isDefault says that no file has it, and inherited that it is from [defaults].
	isDefault, inherited bool
	// rejected keeps one mistake from being reported twice.
	rejected bool
}

// table holds the known keys of one table of the file.
type table struct {
	section
	at       place
	settings map[string]setting
	faults   *report
}

// document is the values of all files, sorted into tables but not yet interpreted.
type document struct {
	top, daemon, zeroChecksum, defaults *table
	tunnels, overlays                   []*table
	faults                              *report
}

func newDocument(main *origin) *document {
	d := &document{faults: &report{}}
	start := place{main, 1}
	d.top = d.newTable(topSection, start)
	d.daemon = d.newTable(daemonSection, start)
	d.zeroChecksum = d.newTable(zeroChecksumSection, start)
	d.defaults = d.newTable(defaultsSection, start)
	return d
}

// read adds the values of one file.
func (d *document) read(file *origin, data []byte) {
	var current *table // nil before the first header, and under a bad one
	atTop := true
	for s := range statements(decodeText(data)) {
		at := place{file, s.line}
		if s.excess != "" {
			d.faults.stop(at, s.excess+"; check that this is a udptund config file")
			break
		}
		switch values := d.parse(file, s, current); {
		case s.isHeader():
			current = d.enter(at, s, values)
			atTop = false
		case atTop:
			d.setTables(at, values)
		case current != nil:
			current.setAll(at, values)
		}
		if d.faults.stopped {
			break
		}
	}
}

func (d *document) newTable(kind section, at place) *table {
	return &table{section: kind, at: at, settings: map[string]setting{}, faults: d.faults}
}

// parse returns nil after reporting a syntax error. It never quotes the statement, which
// could be a secret: the file may be a key file named by mistake.
func (d *document) parse(file *origin, s statement, current *table) map[string]any {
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
		d.faults.add(place{file, line}, nil, "this is not a table header; write "+allHeaders+" on a line of its own")
		return nil
	}
	subject := "this line"
	if key := strings.TrimSpace(s.text[:indexOrEnd(s.text, "=")]); current != nil && slices.Contains(current.keys, key) {
		subject = key
		current.settings[key] = setting{at: place{file, s.line}, rejected: true}
	}
	if line != s.line {
		subject += fmt.Sprintf(", begun on line %d,", s.line)
	}
	d.faults.add(place{file, line}, current, subject+" "+syntaxProblem(s.text, detail))
	return nil
}

func syntaxProblem(text, detail string) string {
	_, value, hasValue := strings.Cut(text, "=")
	value = strings.TrimSpace(value)
	switch {
	case strings.Contains(text, "\x00"):
		return "holds a zero byte; save the file as UTF-8 text"
	case strings.Contains(text, "\x1b"):
		return "holds a terminal's colour codes; remove them"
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
func (d *document) enter(at place, s statement, header map[string]any) *table {
	for name, value := range header {
		inner, isSingle := value.(map[string]any)
		if len(inner) > 0 {
			d.faults.add(at, nil, fmt.Sprintf("%s is a nested table; use only %s", s.text, allHeaders))
			return nil
		}
		t := d.open(at, name)
		if t != nil && isSingle == t.repeats() {
			d.faults.add(at, nil, fmt.Sprintf("%s has the wrong number of brackets; write %s", s.text, t.header))
		}
		return t
	}
	return nil
}

func (d *document) open(at place, name string) *table {
	name = strings.ToLower(name)
	switch name {
	case daemonSection.name:
		return d.inMainFile(at, d.daemon)
	case zeroChecksumSection.name:
		return d.inMainFile(at, d.zeroChecksum)
	case defaultsSection.name:
		return d.inMainFile(at, d.defaults)
	case tunnelSection.name:
		if len(d.tunnels) == maxTunnels {
			d.faults.stop(at, fmt.Sprintf("there are more than %d tunnels; share them among several daemons", maxTunnels))
			return nil
		}
		d.tunnels = append(d.tunnels, d.newTable(tunnelSection, at))
		return d.tunnels[len(d.tunnels)-1]
	case overlaySection.name:
		if len(d.overlays) == maxOverlays {
			d.faults.stop(at, fmt.Sprintf("there are more than %d overlays; one covers every device on its port", maxOverlays))
			return nil
		}
		d.overlays = append(d.overlays, d.newTable(overlaySection, at))
		return d.overlays[len(d.overlays)-1]
	}
	remedy := "use " + allHeaders
	for _, s := range sections {
		if nearest(name, []string{s.name}) != "" {
			remedy = "did you mean " + s.header + "?"
		}
	}
	d.faults.add(at, nil, fmt.Sprintf("unknown table %s; %s", shorten(literal(name)), remedy))
	return nil
}

// inMainFile returns t, or nil if an included file tries to open it.
func (d *document) inMainFile(at place, t *table) *table {
	if at.file.order > 0 {
		d.faults.add(at, nil, t.header+" belongs in the main file; an included one holds only [[tunnel]] and [[overlay]]")
		return nil
	}
	return t
}

func (d *document) setInclude(at place, value any) {
	if at.file.order > 0 {
		d.faults.add(at, nil, "an included file cannot include others; add this to the main file's include")
		return
	}
	d.top.setAll(at, map[string]any{includeKey: value})
}

// setTables takes what stands before the first header: include, dotted keys and inline tables.
func (d *document) setTables(at place, values map[string]any) {
	for name, value := range values {
		if strings.EqualFold(name, includeKey) {
			d.setInclude(at, value)
			continue
		}
		for _, item := range items(value) {
			inner, isTable := item.(map[string]any)
			if !isTable {
				d.faults.add(at, nil, unknownKey(strings.ToLower(name), nil))
				return
			}
			t := d.open(at, name)
			if t == nil {
				return
			}
			t.setAll(at, inner)
		}
	}
}

func (t *table) setAll(at place, values map[string]any) {
	for _, written := range slices.Sorted(maps.Keys(values)) {
		key := strings.ToLower(written)
		if earlier, taken := t.settings[key]; taken {
			t.faults.add(at, t, fmt.Sprintf("%s is already set on line %d; remove one%s", key, earlier.at.line, t.duplicateHint(key)))
		} else if slices.Contains(t.keys, key) {
			t.settings[key] = setting{at: at, value: values[written]}
		} else {
			t.faults.add(at, t, unknownKey(key, t.keys))
		}
	}
}

func (t *table) duplicateHint(key string) string {
	if t.repeats() && (key == "name" || key == "remote") {
		return ", or start the next " + t.name + " with " + t.header
	}
	return ""
}

// unknownKey leaves the value out, which may be a secret.
func unknownKey(key string, known []string) string {
	candidates := slices.Concat(known, topSection.keys)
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
	case near == includeKey:
		return unknownInclude(key, unknown)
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

func unknownInclude(key, unknown string) string {
	if key == includeKey {
		return "include is in the wrong place; move it to the top of the main file, before any table"
	}
	return unknown + "; did you mean include, at the top of the main file?"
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
	switch {
	case s.isDefault && s.value == nil:
		subject = key + " (not set)"
	case s.isDefault:
		subject += " (the default)"
	case s.inherited:
		subject += " (from [defaults])"
		problem += fmt.Sprintf(`; or give the tunnel at %v its own, or %s = "" to do without`, t.at, key)
	}
	t.faults.add(s.at, t, subject+" "+problem)
}

func (t *table) hasRejected() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(t.settings)), func(s setting) bool { return s.rejected })
}

// placeOfName says where a table of another file has the same name, if one does.
func (t *table) placeOfName(tables []*table) string {
	name, _ := text(t.settings["name"].value)
	for _, other := range tables {
		if theirs, _ := text(other.settings["name"].value); theirs == name && name != "" && other.at.file != t.at.file {
			return fmt.Sprintf(" (the other is at %v)", other.settings["name"].at)
		}
	}
	return ""
}

func (t *table) require(key, example string) {
	if _, ok := t.settings[key]; !ok {
		t.settings[key] = setting{at: t.at, rejected: true}
		t.faults.add(t.at, t, fmt.Sprintf("%s is missing; add a line such as %s", key, example))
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
