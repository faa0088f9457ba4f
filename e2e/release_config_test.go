package e2e

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/udptund/udptund/internal/lab/release"
)

// changedDefaults are the released keys that, left unset, have since been given a value on purpose.
var changedDefaults = map[string][]string{
	"source_ports": {"auto", "fixed"}, // "fixed", toward a standard peer, is what unset meant
}

var (
	manualBlock  = regexp.MustCompile("(?s)```toml\n(.*?)```")
	commentedOut = regexp.MustCompile(`(?m)^#([\w\[])`)
	exampleLine  = regexp.MustCompile(`(?m)^#?(\w+) = .*$`)
	quotedWord   = regexp.MustCompile(`"[\w-]+"`)
)

// releasedConfigs gathers, by name, the files that a release ships or shows. To those it adds the
// example with each line that is commented out enabled in turn, with every value that its comment quotes.
func releasedConfigs(t *testing.T, source string) map[string]string {
	configs := filesUnder(t, source, ".toml")
	for page, text := range filesUnder(t, source, ".md") {
		for i, block := range manualBlock.FindAllStringSubmatch(text, -1) {
			configs[fmt.Sprint(page, ", block ", i+1)] = block[1]
		}
	}
	for path, example := range filesUnder(t, source, ".toml.example") {
		configs[path] = example
		configs[path+", all enabled"] = commentedOut.ReplaceAllString(example, "$1")
		for paragraph := range strings.SplitSeq(example, "\n\n") {
			for _, line := range exampleLine.FindAllStringSubmatch(paragraph, -1) {
				for _, value := range quotedWord.FindAllString(paragraph, -1) {
					setting := line[1] + " = " + value
					configs[path+", with "+setting] = strings.Replace(example, line[0], setting, 1)
				}
			}
		}
	}
	return configs
}

// checkedSettings returns what `check` says that a file means, by paths such as tunnel[0].vni.
func checkedSettings(t *testing.T, binary, path string) (surface, error) {
	t.Helper()
	var stderr strings.Builder
	check := exec.Command(binary, "check", "-c", path)
	check.Stderr = &stderr
	output, err := check.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, &stderr)
	}
	var sections map[string]any
	must(t, toml.Unmarshal(output, &sections))
	settings := surface{}
	add := func(section string, table map[string]any) {
		for key, value := range table {
			settings[section+"."+key] = fmt.Sprint(value)
		}
	}
	for name, section := range sections {
		switch section := section.(type) {
		case map[string]any:
			add(name, section)
		case []map[string]any:
			for i, table := range section {
				add(fmt.Sprintf("%s[%d]", name, i), table)
			}
		}
	}
	return settings, nil
}

func TestReleasedConfigFilesMeanTheSame(t *testing.T) {
	t.Parallel()
	keyOf := func(setting string) string { return setting[strings.LastIndex(setting, ".")+1:] }
	eachRelease(t, func(t *testing.T, old release.Tree) {
		dir := t.TempDir()
		path := filepath.Join(dir, "config.toml")
		configs := releasedConfigs(t, old.Source)
		for _, text := range configs {
			for _, keyFile := range regexp.MustCompile(`key_file = "([\w.]+)"`).FindAllStringSubmatch(text, -1) {
				must(t, os.WriteFile(filepath.Join(dir, keyFile[1]), []byte(oldKey+"\n"), 0o600))
			}
		}
		unseen := map[string]bool{}
		for _, example := range filesUnder(t, old.Source, ".toml.example") {
			for _, line := range exampleLine.FindAllStringSubmatch(example, -1) {
				unseen[line[1]] = true
			}
		}
		releasedKeys := maps.Clone(unseen)

		for _, name := range slices.Sorted(maps.Keys(configs)) {
			must(t, os.WriteFile(path, []byte(configs[name]), 0o600))
			released, err := checkedSettings(t, old.Binary, path)
			if err != nil {
				continue // a fragment, or a value that belongs to another key
			}
			today, err := checkedSettings(t, udptund, path)
			if err != nil {
				t.Fatalf("%s no longer opens: %v", name, err)
			}
			requireKept(t, released, today)
			for setting, value := range today {
				key := keyOf(setting)
				if _, wasSet := released[setting]; wasSet {
					delete(unseen, key)
				} else if releasedKeys[key] && !slices.Contains(changedDefaults[key], value) {
					t.Errorf("%s was unset, and is %q", setting, value)
				}
			}
			if t.Failed() {
				t.Fatalf("%s has changed its meaning", name)
			}
		}
		if len(unseen) > 0 || len(releasedKeys) == 0 {
			t.Errorf("of %d keys, no file that the release accepts sets %v", len(releasedKeys), slices.Sorted(maps.Keys(unseen)))
		}
	})
}
