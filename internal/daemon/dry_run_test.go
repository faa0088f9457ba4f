package daemon

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/daemon/render"
)

func TestDryRunForetellsTheReloadAndChangesNothing(t *testing.T) {
	f := start(t, "", "a 1", "b 2", "c 3")
	f.write("metrics_peers = 5\n[[overlay]]\nname = 'o'\nport = 4789\npeers = 'fd00::/8'", "a 1", "b 5", "d 4")

	foretold, err := f.DryRun(t.Context())

	if err != nil || f.running() != "a b c" {
		t.Fatalf("got %v, and %s run", err, f.running())
	}
	const want = `A reload would:
  add d, o
  change b
  remove c
  apply metrics_peers
  leave 1 tunnel unchanged
This would interrupt traffic:
  b (vni): traffic stops until the peer has the same change
  c: the tunnel is removed
This may interrupt traffic:
  o (peers): packets to the port from outside peers begin to be dropped
Nothing was changed.
`
	if got := render.DryRun(foretold); got != want {
		t.Errorf("got\n%s", got)
	}
	if done := f.reload(); !reflect.DeepEqual(done, foretold) {
		t.Errorf("the reload did %+v", done)
	}
}

func TestDryRunRefusesWhatAReloadWouldAndLeavesNoTrace(t *testing.T) {
	f := start(t, "", "a 1")
	for settings, want := range map[string]string{"nonsense": "config.toml:3", "log_format = 'json'": "needs a restart"} {
		f.write(settings, "a 1")
		if _, err := f.DryRun(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
		if status, err := f.Status(t.Context(), control.Query{}); err != nil || status.ConfigError != "" {
			t.Errorf("status gives %v and %q", err, status.ConfigError)
		}
	}
}

func TestRestartKeepsAnIncludedFileThatWasEmptied(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "config.toml")
	site := filepath.Join(dir, "site.toml")
	writeFile(t, path, "include = '*.toml'")
	writeFile(t, site, "[[tunnel]]\nname = 'tun0'\nremote = 'fd00::1'")
	running, err := config.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	passed := passedFile(t, storedConfig{Version: storedVersion, Source: running.Source()}.encode())

	writeFile(t, site, "")
	first, err := chooseConfig(path, passed)
	if err != nil || first.rejected == nil || !strings.Contains(first.rejected.Error(), "site.toml: the file is empty") || !reflect.DeepEqual(first.file, running) {
		t.Errorf("got %v, %v and %v", err, first.rejected, first.file)
	}

	if err := os.Remove(site); err != nil {
		t.Fatal(err)
	}
	first, err = chooseConfig(path, passed)
	if err != nil || first.rejected != nil || len(first.file.Endpoint.Tunnels) != 0 {
		t.Errorf("once it is deleted, got %v, %v and %v", err, first.rejected, first.file)
	}
}
