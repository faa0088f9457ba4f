// Package docs_test keeps the manual true to the tree.
package docs_test

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

var tree = os.DirFS("..")

// read returns the files whose names end in suffix, by path.
func read(t *testing.T, suffix string) map[string]string {
	t.Helper()
	files := map[string]string{}
	err := fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (name == ".git" || name == "bin" || name == "dist"):
			return fs.SkipDir
		case strings.HasSuffix(name, suffix):
			content, err := fs.ReadFile(tree, name)
			files[name] = string(content)
			return err
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

var (
	definition = regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	mention    = regexp.MustCompile("`((?:Test|Fuzz)[A-Z]\\w+)`")
	link       = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading    = regexp.MustCompile(`(?m)^#+ (.*)`)
	notInSlug  = regexp.MustCompile(`[^\w -]`)
)

func TestEveryNamedTestExists(t *testing.T) {
	defined := map[string]bool{}
	for _, source := range read(t, "_test.go") {
		for _, match := range definition.FindAllStringSubmatch(source, -1) {
			defined[match[1]] = true
		}
	}
	for page, text := range read(t, ".md") {
		for _, match := range mention.FindAllStringSubmatch(text, -1) {
			if !defined[match[1]] {
				t.Errorf("%s names %s, which does not exist", page, match[1])
			}
		}
	}
}

func TestEveryRequirementThatIsMetNamesATest(t *testing.T) {
	rows := 0
	for line := range strings.Lines(read(t, ".md")["docs/conformance.md"]) {
		if strings.Contains(line, "| met |") || strings.Contains(line, "| partly |") {
			if rows++; !mention.MatchString(line) {
				t.Errorf("no test in: %s", line)
			}
		}
	}
	if rows == 0 {
		t.Error("found no requirement")
	}
}

func TestEveryLinkLeadsSomewhere(t *testing.T) {
	pages := read(t, ".md")
	for page, text := range pages {
		for _, match := range link.FindAllStringSubmatch(text, -1) {
			target := page
			if match[1] != "" {
				target = path.Join(path.Dir(page), match[1])
			}
			if _, err := fs.Stat(tree, target); err != nil || match[2] != "" && !hasAnchor(pages[target], match[2]) {
				t.Errorf("%s: %s leads nowhere", page, match[0])
			}
		}
	}
}

func hasAnchor(text, anchor string) bool {
	for _, match := range heading.FindAllStringSubmatch(text, -1) {
		if strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-") == anchor {
			return true
		}
	}
	return false
}
