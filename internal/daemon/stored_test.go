package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/daemon/control"
	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/tunnel"
)

const (
	keyedConfig = "daemon = {control_socket = 's'}\n[[tunnel]]\nname = 'tun0'\nremote = 'fd00::1'\nkey_file = 'key'\n"
	sharedKey   = "a key of sixteen or more letters"
)

func writeFile(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func passedFile(t *testing.T, content []byte) *store.File {
	t.Helper()
	file, err := new(store.Store).NewFile(store.Config, content)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(file.Close)
	return file
}

// predecessor writes a config file and a key, and returns what a daemon that ran on them would leave.
func predecessor(t *testing.T) (path string, running config.File, passed *store.File) {
	t.Helper()
	dir := t.TempDir()
	path = filepath.Join(dir, "config.toml")
	writeFile(t, path, keyedConfig)
	writeFile(t, filepath.Join(dir, "key"), sharedKey)
	running, err := config.Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return path, running, passedFile(t, storedConfig{Version: storedVersion, Source: running.Source()}.encode())
}

func TestRestartRefusesWhatAReloadWould(t *testing.T) {
	for want, spoil := range map[string]func(path string) error{
		"config.toml:1":              func(path string) error { return os.WriteFile(path, []byte("nonsense"), 0o600) },
		"the file is empty":          func(path string) error { return os.Truncate(path, 0) },
		"config file does not exist": os.Remove,
		`"key" does not exist`:       func(path string) error { return os.Remove(filepath.Join(filepath.Dir(path), "key")) },
	} {
		path, running, passed := predecessor(t)
		if err := spoil(path); err != nil {
			t.Fatal(err)
		}

		first, err := chooseConfig(path, passed)

		if err != nil || first.rejected == nil || !strings.Contains(first.rejected.Error(), want) {
			t.Errorf("want %q; got %v, and the file was rejected for %v", want, err, first.rejected)
		}
		if !reflect.DeepEqual(first.file, running) {
			t.Errorf("%s: it would run %v", want, first.file)
		}
	}
}

func TestGoodFileIsUsedWhateverWasStored(t *testing.T) {
	path, _, usable := predecessor(t)
	writeFile(t, path, keyedConfig+"vni = 7")
	for _, passed := range []*store.File{nil, usable, passedFile(t, []byte("damaged"))} {
		first, err := chooseConfig(path, passed)
		if err != nil || first.rejected != nil || first.file.Endpoint.Tunnels[0].VNI != 7 {
			t.Errorf("got %v, %v and %v", err, first.rejected, first.file)
		}
	}
}

func TestUnchangedFileIsParsedOnce(t *testing.T) {
	path, running, passed := predecessor(t)

	first, err := chooseConfig(path, passed)

	if err != nil || first.rejected != nil || !reflect.DeepEqual(first.file, running) {
		t.Fatalf("got %v, %v and %v", err, first.rejected, first.file)
	}
	if &first.previous.file.Endpoint.Tunnels[0] != &first.file.Endpoint.Tunnels[0] {
		t.Error("the stored copy was parsed too")
	}
}

func TestBadFileWithNothingUsableStoredIsAConfigError(t *testing.T) {
	path, _, _ := predecessor(t)
	writeFile(t, path, "nonsense")
	for content, want := range map[string]string{
		"damaged":                   "cannot be used either",
		`{"version": 2, "text": 7}`: "from a later version",
	} {
		err := run(t.Context(), Options{ConfigPath: path}, passedFile(t, []byte(content)))
		if !errors.As(err, new(ConfigError)) || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "config.toml:1") {
			t.Errorf("%s: got %v", content, err)
		}
	}
}

// Every later release must open this, so never edit it.
func TestFirstStoredFormatIsUnderstood(t *testing.T) {
	const content = `{"version": 1, "path": "/nowhere/config.toml", "start_error": "the name is taken", "added_later": true,
		"text": "dHVubmVsID0gW3tuYW1lID0gInR1bjAiLCByZW1vdGUgPSAiZmQwMDo6MSIsIGtleV9maWxlID0gImtleSJ9XQ==",
		"key_files": {"/nowhere/key": "YSBrZXkgb2Ygc2l4dGVlbiBvciBtb3JlIGxldHRlcnM="}}`

	previous, err := readPreviousConfig(passedFile(t, []byte(content)))

	if err != nil {
		t.Fatal(err)
	}
	spec := previous.file.Endpoint.Tunnels[0]
	if spec.Name != "tun0" || !reflect.DeepEqual(spec.Keys, []tunnel.Key{tunnel.NewKey(sharedKey)}) || previous.StartError != "the name is taken" {
		t.Errorf("got %v, and the error %q", previous.file, previous.StartError)
	}
}

func failingOptions(path string) Options {
	return Options{
		ConfigPath: path,
		Log:        io.Discard,
		Start: func(*store.Store, tunnel.Config, hclog.Logger) (Endpoint, func(context.Context) error, error) {
			return nil, nil, errors.New("the name is taken")
		},
	}
}

func TestFailedStartsTryTheFileAndThePreviousConfigByTurns(t *testing.T) {
	for want, text := range map[string]string{
		"the name is taken": keyedConfig + "vni = 7",
		"config.toml/s":     "daemon = {control_socket = 'config.toml/s'}",
	} {
		path, _, passed := predecessor(t)
		writeFile(t, path, text)
		for _, fallsBack := range []bool{true, false} {
			err := run(t.Context(), failingOptions(path), passed)
			if err == nil || errors.As(err, new(ConfigError)) {
				t.Fatalf("%s: systemd would not try again after %#v", want, err)
			}

			next, err := chooseConfig(path, passed)

			if err != nil || (next.rejected != nil) != fallsBack || fallsBack && !strings.Contains(next.rejected.Error(), want) {
				t.Errorf("%s: got %v, and the file was rejected for %v", want, err, next.rejected)
			}
		}
	}
}

func TestFailedStartUnderSystemdWaitsBeforeItExits(t *testing.T) {
	listenAsManager(t, "")
	path, _, _ := predecessor(t)
	began := time.Now()

	err := Run(t.Context(), failingOptions(path))

	if took := time.Since(began); err == nil || took < time.Second {
		t.Errorf("got %v after %v", err, took)
	}
}

func TestRefusedFileIsReportedUntilAGoodReload(t *testing.T) {
	received := listenAsManager(t, "")
	f := start(t, "", "tun0 1")
	configError := func() string {
		status, err := f.Status(t.Context(), control.Query{Name: "tun0"})
		if err != nil {
			t.Fatal(err)
		}
		return status.ConfigError
	}

	f.write("nonsense", "tun0 1")
	_, _ = f.Reload(t.Context())
	if got := configError(); !strings.Contains(got, "config.toml:3") || !received("the config file was refused", patience) {
		t.Errorf("status has %q, or systemd was not told", got)
	}

	f.write("", "tun0 1")
	f.reload()
	if got := configError(); got != "" {
		t.Errorf("status still has %q", got)
	}
}
