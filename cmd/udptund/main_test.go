package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func execute(args ...string) (string, error) {
	var out strings.Builder
	root := newRootCommand()
	root.SetOut(&out)
	root.SetArgs(args)
	err := root.Execute()
	return out.String(), err
}

func TestVersionAndCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"version":         "udptund " + version + "\n",
		"--version":       "udptund " + version + "\n",
		"completion bash": "__start_udptund",
	} {
		if out, err := execute(strings.Fields(line)...); err != nil || !strings.Contains(out, want) {
			t.Errorf("%s: got %.80q, %v", line, out, err)
		}
	}
}

func TestMistakesSayWhatToDo(t *testing.T) {
	nowhere := " --socket " + filepath.Join(t.TempDir(), "s")
	for line, want := range map[string]string{
		"stats":                         "Did you mean this?",
		"status --jsno":                 "udptund status --help",
		"probe":                         "usage: udptund probe NAME",
		"probe fabric spine1":           `"spine1" is not an IPv6 address`,
		"probe fabric 192.0.2.1":        "not an IPv6 address",
		"probe fabric fd00::1 --path 2": "give only one",
		"reload now":                    "usage: udptund reload",
		"status --watch --interval 0s":  "the least is 100ms",
		"status" + nowhere:              "no daemon is running",
		"status --watch" + nowhere:      "no daemon is running",
	} {
		if out, err := execute(strings.Fields(line)...); err == nil || out != "" || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %q, %v; want an error with %q", line, out, err, want)
		}
	}
}

func TestManualPageCoversEveryCommandAndFlag(t *testing.T) {
	source, err := os.ReadFile("../../packaging/udptund.8")
	if err != nil {
		t.Fatal(err)
	}
	page := strings.NewReplacer(`\-`, "-", `\ `, " ", ".BR ", ".B ").Replace(string(source))
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if name := strings.TrimPrefix(cmd.CommandPath(), "udptund "); !strings.Contains(page, ".B "+name) {
			t.Errorf("the command %s is missing", name)
		}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			if !flag.Hidden && !strings.Contains(page, "--"+flag.Name) {
				t.Errorf("the flag --%s of %s is missing", flag.Name, cmd.Name())
			}
		})
		for _, sub := range cmd.Commands() {
			if !sub.Hidden {
				visit(sub)
			}
		}
	}
	visit(newRootCommand())
}
