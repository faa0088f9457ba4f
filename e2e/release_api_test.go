package e2e

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/lab/release"
)

// The TestRelease tests hold this tree to each release in release.All. They keep no list of what was
// released: they ask the release's own source and binary, and this tree's, and compare the answers.

// surface is what a user can rely on, by name: a flag and its default, or a JSON field and its type.
type surface map[string]string

// requireKept fails for each name that is gone or has changed. Names may be added.
func requireKept(t *testing.T, released, today surface) {
	t.Helper()
	if len(released) == 0 {
		t.Fatal("found nothing in the release to compare with")
	}
	for _, name := range slices.Sorted(maps.Keys(released)) {
		if got, kept := today[name]; !kept {
			t.Errorf("%s was released, and is gone", name)
		} else if got != released[name] {
			t.Errorf("%s was released as %q, and is %q", name, released[name], got)
		}
	}
}

// stdoutIn runs a command that must succeed in a directory.
func stdoutIn(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	cmd.Stderr = &stderr
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS=-trimpath -buildvcs=false")
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &stderr)
	}
	return string(output)
}

// filesUnder returns the contents of the files under dir whose names end in suffix, by path.
func filesUnder(t *testing.T, dir, suffix string) map[string]string {
	t.Helper()
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || !strings.HasSuffix(path, suffix) {
			return err
		}
		content, err := os.ReadFile(path)
		files[path] = string(content)
		return err
	}))
	return files
}

func TestReleasedGoAPIIsKept(t *testing.T) {
	t.Parallel()
	const module = "github.com/udptund/udptund"
	apidiff := strings.TrimSpace(stdoutIn(t, "..", "make", "--silent", "--no-print-directory", "apidiff-path"))
	eachRelease(t, func(t *testing.T, old release.Tree) {
		heavy(t)
		api := filepath.Join(t.TempDir(), "api")
		stdoutIn(t, old.Source, apidiff, "-m", "-w", api, module)
		if breaks := stdoutIn(t, "..", apidiff, "-m", "-incompatible", api, module); breaks != "" {
			t.Errorf("incompatible changes:\n%s", breaks)
		}
	})
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z]+) `)
	helpFlag    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \w+)?  .*?(\(default .*\))?$`)
)

// addCommandLine records a command, its flags and its subcommands, from their help.
func (s surface) addCommandLine(t *testing.T, binary string, command ...string) surface {
	name := strings.Join(append([]string{"udptund"}, command...), " ")
	help := stdoutIn(t, "", binary, append(slices.Clip(command), "--help")...)
	s[name] = ""
	for _, flag := range helpFlag.FindAllStringSubmatch(help, -1) {
		short := flag[1]
		long := flag[2]
		takesValue := flag[3] != ""
		byDefault := flag[4]
		s[name+" "+long] = fmt.Sprint("takes a value: ", takesValue, " ", byDefault)
		if short != "" {
			s[name+" "+short] = long
		}
	}
	_, subcommands, _ := strings.Cut(help, "Available Commands:\n")
	subcommands, _, _ = strings.Cut(subcommands, "\n\n")
	for _, sub := range helpCommand.FindAllStringSubmatch(subcommands, -1) {
		s.addCommandLine(t, binary, append(slices.Clip(command), sub[1])...)
	}
	return s
}

func TestReleasedSubcommandsAndFlagsAreKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, old release.Tree) {
		released := surface{}.addCommandLine(t, old.Binary)
		if released["udptund run -c"] != "--config" {
			t.Fatalf("the help was not understood: %v", released)
		}
		requireKept(t, released, surface{}.addCommandLine(t, udptund))
	})
}

// addJSON records the type of every value in a JSON text, by its path.
func (s surface) addJSON(t *testing.T, name, text string) surface {
	t.Helper()
	var add func(path string, value any)
	add = func(path string, value any) {
		s[path] = fmt.Sprintf("%T", value)
		switch value := value.(type) {
		case map[string]any:
			for key, field := range value {
				add(path+"."+key, field)
			}
		case []any:
			for _, element := range value {
				add(path+"[]", element)
			}
		}
	}
	var root any
	must(t, json.Unmarshal([]byte(text), &root))
	add(name, root)
	return s
}

// This covers the fields that only rare faults bring out. TestReleasedOutputIsKept runs the commands.
func TestReleasedJSONFieldsAreKept(t *testing.T) {
	t.Parallel()
	program, err := filepath.Abs("testdata/jsonshape/main.go")
	must(t, err)
	eachRelease(t, func(t *testing.T, old release.Tree) {
		fields := func(source string) surface {
			return surface{}.addJSON(t, "JSON", stdoutIn(t, source, "go", "run", program))
		}
		requireKept(t, fields(old.Source), fields(".."))
	})
}

// Scripts and alerts match on reasons, warning kinds and drop causes, and no one scenario shows them all.
// So each such word that the release's manual names must still be a string in the daemon's source.
func TestReleasedStatusWordsAreKept(t *testing.T) {
	t.Parallel()
	literal := regexp.MustCompile(`"([a-z0-9]+(?:_[a-z0-9]+)+)"`)
	notTheDaemon := regexp.MustCompile(`_test\.go$|/(e2e|vmtest|internal/lab)/`)
	words := func(source string) surface {
		s := surface{}
		for path, text := range filesUnder(t, source, ".go") {
			if !notTheDaemon.MatchString(strings.TrimPrefix(path, source)) {
				for _, match := range literal.FindAllStringSubmatch(text, -1) {
					s["`"+match[1]+"`"] = ""
				}
			}
		}
		return s
	}
	eachRelease(t, func(t *testing.T, old release.Tree) {
		manual := strings.Join(slices.Collect(maps.Values(filesUnder(t, old.Source, ".md"))), "\n")
		released := words(old.Source)
		maps.DeleteFunc(released, func(word, _ string) bool { return !strings.Contains(manual, word) })
		requireKept(t, released, words(".."))
	})
}
