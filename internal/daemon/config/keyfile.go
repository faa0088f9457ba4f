package config

import (
	"errors"
	"strings"

	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/tunnel"
)

const maxKeyFileSize = 4 << 10

// keyring reads each key file once, so that tunnels which share it agree even if it is
// being replaced.
type keyring struct {
	read  func(path string) ([]byte, error)
	files map[string][]byte
	keys  map[string][]tunnel.Key
}

func newKeyring(read func(path string) ([]byte, error)) keyring {
	return keyring{read: read, files: map[string][]byte{}, keys: map[string][]tunnel.Key{}}
}

func readKeyFile(path string) ([]byte, error) { return readRegularFile(path, maxKeyFileSize) }

func (r keyring) load(path string) ([]tunnel.Key, error) {
	if keys, ok := r.keys[path]; ok {
		return keys, nil
	}
	data, err := r.read(path)
	if err != nil {
		return nil, err
	}
	var keys []tunnel.Key
	for line := range strings.Lines(decodeText(data)) {
		line = strings.TrimSpace(line)
		if line == "" {
			continue
		}
		switch {
		case printable.String(line) != line:
			return nil, errors.New("is not plain text; make a key with `udptund key new FILE`")
		case strings.HasPrefix(line, "#"):
			// Taken as a key, a comment would be a guessable one.
			return nil, errors.New("has a line that starts with '#'; a key file holds keys alone, and no comments")
		default:
			keys = append(keys, tunnel.NewKey(line))
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("is empty; make a key with `udptund key new FILE`")
	}
	r.files[path] = data
	r.keys[path] = keys
	return keys, nil
}
