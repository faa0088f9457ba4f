package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/spf13/cobra"

	"github.com/udptund/udptund/internal/lab"
)

func textOf(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// inManual returns the first group of each match in the README and the pages of docs, by page.
func inManual(t *testing.T, pattern string) map[string][]string {
	t.Helper()
	pages, err := filepath.Glob("../../docs/*.md")
	if err != nil {
		t.Fatal(err)
	}
	found := map[string][]string{}
	for _, page := range append(pages, "../../README.md") {
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(textOf(t, page), -1) {
			found[page] = append(found[page], match[1])
		}
	}
	if len(found) == 0 {
		t.Fatalf("nothing in the manual matches %s", pattern)
	}
	return found
}

func TestEveryConfigInTheManualPassesCheck(t *testing.T) {
	dir := t.TempDir()
	if _, err := execute("key", "new", filepath.Join(dir, "branch1.key")); err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(dir, "config.toml")
	for page, configs := range inManual(t, "(?s)```toml\n(.*?)```") {
		for _, text := range configs {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			if _, err := execute("check", "-c", path); err != nil {
				t.Errorf("%s: %v in:\n%s", page, err, text)
			}
		}
	}
}

func TestManualsSiteIsIncludedAndTakesTheDefaults(t *testing.T) {
	recipe := lab.RecipeAt(t, "../../docs/configuration.md", "Many tunnels")
	dir := t.TempDir()
	files := fstest.MapFS{
		"config.toml":      {Data: []byte(recipe.Block("toml", 0))},
		"conf.d/oslo.toml": {Data: []byte(recipe.Block("toml", 1))},
	}
	if err := os.CopyFS(dir, files); err != nil {
		t.Fatal(err)
	}

	printed, err := execute("check", "-c", filepath.Join(dir, "config.toml"))

	if err != nil || !strings.Contains(printed, `name = "oslo"`) || !strings.Contains(printed, "port = 7000") {
		t.Errorf("%v:\n%s", err, printed)
	}
}

func TestEveryCommandInTheManualExistsWithItsFlags(t *testing.T) {
	for page, lines := range inManual(t, "(?:`|sudo |```sh\n)udptund ([a-z][^`#\n]*)") {
		for _, line := range lines {
			root := newRootCommand()
			root.InitDefaultHelpCmd()
			cmd, args, err := root.Find(strings.Fields(line))
			if err == nil {
				err = cmd.ParseFlags(args)
			}
			if err != nil {
				t.Errorf("%s: udptund %s: %v", page, line, err)
			}
		}
	}
}

func TestManPageHasEveryCommandAndFlag(t *testing.T) {
	page := strings.ReplaceAll(textOf(t, "../../packaging/udptund.8"), `\`, "")
	flag := regexp.MustCompile(`--[a-z-]+`)
	var visit func(*cobra.Command)
	visit = func(parent *cobra.Command) {
		for _, cmd := range parent.Commands() {
			if cmd.Hidden {
				continue
			}
			name := strings.TrimPrefix(cmd.CommandPath(), "udptund ")
			if !strings.Contains(page, "\n.B "+name) && !strings.Contains(page, "\n.BR "+name) {
				t.Errorf("the man page lacks the command %s", name)
			}
			for _, option := range flag.FindAllString(cmd.Flags().FlagUsages(), -1) {
				if !strings.Contains(page, option) {
					t.Errorf("the man page lacks %s %s", name, option)
				}
			}
			visit(cmd)
		}
	}
	visit(newRootCommand())
}
