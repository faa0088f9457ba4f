package daemon

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"

	"github.com/udptund/udptund/internal/daemon/config"
	"github.com/udptund/udptund/internal/host/store"
)

// A restart is a reload: a file that a reload would refuse takes no tunnel down. So the configuration in force
// stays in systemd's store, and the next daemon runs on that if it cannot use the file.

// storedVersion changes only if an older daemon would misread a storedConfig. Fields may be added without that.
const storedVersion = 1

// storedConfig is the content of the store.Config file, as JSON. It is a released format.
type storedConfig struct {
	Version int `json:"version"`
	config.Source
	// StartError is why the last daemon could not start on a valid file that differs from this one.
	StartError string `json:"start_error,omitempty"`
}

func (c storedConfig) encode() []byte {
	content, _ := json.Marshal(c) // It holds nothing that JSON cannot.
	return content
}

// previousConfig is the configuration that a predecessor had in force.
type previousConfig struct {
	storedConfig
	file config.File
	// kept is where it is stored.
	kept *store.File
}

func readPreviousConfig(kept *store.File) (*previousConfig, error) {
	content, err := kept.Read()
	if err != nil {
		return nil, err
	}
	p := &previousConfig{kept: kept}
	err = json.Unmarshal(content, &p.storedConfig)
	if p.Version > storedVersion {
		return nil, errors.New("it is from a later version")
	}
	if err != nil {
		return nil, err
	}
	p.file, err = p.Parse()
	if err != nil {
		return nil, err
	}
	return p, nil
}

// unchangedConfig returns file as the previous configuration if that is just what kept holds, or else nil.
// It spares most restarts a second parse, which keeps the peers of many tunnels waiting.
func unchangedConfig(kept *store.File, file config.File) *previousConfig {
	stored := storedConfig{Version: storedVersion, Source: file.Source()}
	content, err := kept.Read()
	if err != nil || !bytes.Equal(content, stored.encode()) {
		return nil
	}
	return &previousConfig{storedConfig: stored, file: file, kept: kept}
}

// firstConfig is what a daemon starts on.
type firstConfig struct {
	file config.File
	// rejected says why the file on disk is not used. It is nil if it is.
	rejected error
	// previous is nil if none was inherited, or if it is unusable.
	previous *previousConfig
}

// chooseConfig returns the file at path, or else the configuration in passed, which may be nil.
func chooseConfig(path string, passed *store.File) (firstConfig, error) {
	file, rejected := config.Load(path)
	if passed == nil {
		return firstConfig{file: file}, rejected
	}
	if rejected == nil {
		if previous := unchangedConfig(passed, file); previous != nil {
			return firstConfig{file: file, previous: previous}, nil
		}
	}
	previous, err := readPreviousConfig(passed)
	if err != nil {
		if rejected != nil {
			return firstConfig{}, fmt.Errorf("%w\nThe previous configuration cannot be used either: %w", rejected, err)
		}
		return firstConfig{file: file}, nil
	}
	if rejected == nil {
		rejected = checkNotTruncated(path, previous.file, file)
	}
	if rejected == nil && previous.StartError != "" && previous.differsFrom(file) {
		rejected = errors.New(previous.StartError)
	}
	if rejected != nil {
		file = previous.file
	}
	return firstConfig{file: file, rejected: rejected, previous: previous}, nil
}

func (p *previousConfig) differsFrom(file config.File) bool {
	return !reflect.DeepEqual(p.file.Source(), file.Source())
}

// fail has the next daemon try the other configuration, and returns the error to exit with.
// This daemon cannot try both, since an endpoint that fails to start closes what it has adopted.
func (c firstConfig) fail(cause error) error {
	if c.previous == nil {
		return cause
	}
	stored := c.previous.storedConfig
	stored.StartError = ""
	if c.previous.differsFrom(c.file) {
		stored.StartError = cause.Error()
	}
	err := c.previous.kept.Write(stored.encode())
	if err != nil || stored.StartError == "" {
		return cause
	}
	// It must not wrap a ConfigError, after which systemd would start no other daemon.
	return errors.New(stored.StartError + "\nThe next try will use the previous configuration")
}

// storeConfig leaves the configuration in force with systemd.
func (d *daemon) storeConfig() {
	if !d.managed {
		return
	}
	content := storedConfig{Version: storedVersion, Source: d.file.Source()}.encode()
	var err error
	if d.stored == nil {
		d.stored, err = d.store.NewFile(store.Config, content)
	} else {
		err = d.stored.Write(content)
	}
	if err != nil {
		// An older configuration must not come back, with keys that have been withdrawn.
		d.releaseConfig()
		d.log.Warn("the configuration could not be stored, so run `udptund check` before a restart", "error", err)
	}
}

// releaseConfig takes the configuration from systemd, unless the tunnels stay.
func (d *daemon) releaseConfig() {
	d.stored.Close()
	d.stored = nil
	d.store.Flush()
}

// setConfigError notes why the file is not in force, or with nil that it is.
func (d *daemon) setConfigError(err error) {
	text := ""
	if err != nil {
		text = err.Error()
	}
	d.configError.Store(text)
}

func (d *daemon) configErrorText() string {
	text, _ := d.configError.Load().(string)
	return text
}
