package docs_test

import (
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/datapath/drop"
	"github.com/udptund/udptund/internal/health"
)

// inSource returns the first group that is not empty of each match in the source files under a prefix.
func inSource(t *testing.T, prefix, pattern string) (found []string) {
	t.Helper()
	for name, source := range read(t, ".go") {
		if strings.HasPrefix(name, prefix) && !strings.HasSuffix(name, "_test.go") {
			for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(source, -1) {
				found = append(found, strings.Join(match[1:], ""))
			}
		}
	}
	return found
}

// inTables returns the code spans in one column of the tables of a page, from a heading to the next of its level or higher.
func inTables(t *testing.T, page, heading string, column int) (found []string) {
	t.Helper()
	_, text, _ := strings.Cut(read(t, page)["docs/"+page], "\n## "+heading+"\n")
	text, _, _ = strings.Cut(text, "\n## ")
	text, _, _ = strings.Cut(text, "\n### ")
	for line := range strings.Lines(text) {
		if cells := strings.Split(line, "|"); strings.HasPrefix(line, "|") && len(cells) > column+1 {
			for _, match := range regexp.MustCompile("`([^`]+)`").FindAllStringSubmatch(cells[column+1], -1) {
				found = append(found, match[1])
			}
		}
	}
	return found
}

func requireSame(t *testing.T, manual, code []string) {
	t.Helper()
	if len(code) == 0 {
		t.Fatal("found nothing in the code")
	}
	for _, name := range code {
		if !slices.Contains(manual, name) {
			t.Errorf("the manual lacks %s", name)
		}
	}
	for _, name := range manual {
		if !slices.Contains(code, name) {
			t.Errorf("the manual has %s, and the code does not", name)
		}
	}
}

func TestManualListsTheKeys(t *testing.T) {
	var manual []string
	for _, table := range []string{"`[daemon]`", "`[zero_checksum]`", "`[[tunnel]]`", "`[[overlay]]`"} {
		manual = append(manual, inTables(t, "configuration.md", table, 0)...)
	}
	requireSame(t, manual, inSource(t, "internal/daemon/config/keys.go", `(?m)^\t(?:\w+\(|\{name: )"(\w+)"`))
}

func TestManualListsTheWarnings(t *testing.T) {
	var code []string
	for kind := range health.Kinds {
		code = append(code, kind.String())
	}
	requireSame(t, inTables(t, "troubleshooting.md", "Status shows a warning", 0), code)
}

func TestManualListsTheReasons(t *testing.T) {
	requireSame(t, inTables(t, "troubleshooting.md", "The tunnel is up, but sends calculated checksums", 0), inSource(t, "", `Reason = "(\w+)"`))
}

func TestManualListsTheCausesOfDrops(t *testing.T) {
	var code []string
	for cause := range drop.Causes {
		code = append(code, cause.String())
	}
	requireSame(t, inTables(t, "troubleshooting.md", "Packets are dropped", 0), code)
}

func TestManualListsTheMetrics(t *testing.T) {
	var code []string
	for kind, suffix := range map[string]string{"gauge": "", "counter": "_total"} {
		for _, name := range inSource(t, "internal/daemon/metrics/", kind+`\("(\w+)"`) {
			code = append(code, "udptund_"+name+suffix)
		}
		for _, name := range inSource(t, "internal/daemon/metrics/", kind+`\(owner\+"(\w+)"`) {
			code = append(code, "udptund_tunnel"+name+suffix, "udptund_port"+name+suffix)
		}
	}
	requireSame(t, inTables(t, "monitoring.md", "Metrics", 0), code)
}

func TestManualListsThePackages(t *testing.T) {
	packages := map[string]bool{}
	for name := range read(t, ".go") {
		if !strings.Contains(name, "/testdata/") {
			packages[path.Dir(name)] = true
		}
	}
	requireSame(t, inTables(t, "architecture.md", "Packages", 1), slices.Collect(maps.Keys(packages)))
}

func TestOperatorsPagesOpenWithAnExampleAndExplainOurWords(t *testing.T) {
	pages := read(t, ".md")
	_, table, _ := strings.Cut(pages["README.md"], "| For operators |")
	table, _, _ = strings.Cut(table, "For developers")
	links := link.FindAllStringSubmatch(table, -1)
	if len(links) == 0 {
		t.Fatal("the README lists no page for operators")
	}
	// Code, headings and addresses are not prose.
	notProse := regexp.MustCompile("(?s)```.*?```|`[^`]*`|(?m:^#[^\n]*)|\\]\\([^)]*\\)")
	for _, match := range links {
		page, text := match[1], pages[match[1]]
		if opening, _, _ := strings.Cut(text, "\n## "); !strings.Contains(opening, "```") {
			t.Errorf("%s opens with no example", page)
		}
		if page != "docs/glossary.md" && page != "docs/performance.md" && !strings.Contains(text, "](glossary.md)") {
			t.Errorf("%s does not link to the glossary", page)
		}
		prose := notProse.ReplaceAllString(text, "")
		for _, word := range []string{"kernel path", "socket path", "standard peer", "leg", "entropy", "entropies", "verdict", "train", "engine"} {
			// A word is explained where it is set in italics, or links to its page.
			first := regexp.MustCompile(`(?i)([*\[](?:the )?)?\b` + word + `s?\b`).FindStringSubmatch(prose)
			if first != nil && first[1] == "" {
				t.Errorf("%s uses %q before it explains it", page, word)
			}
		}
	}
}
