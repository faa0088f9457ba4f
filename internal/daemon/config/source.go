package config

import (
	"errors"
	"path/filepath"
	"strings"
)

// Source is all that Load has read, so that the same File can be made without the disk. It holds the keys.
// Its JSON is a released format: a daemon leaves it for its successor.
type Source struct {
	Path string `json:"path"`
	Text []byte `json:"text"`
	// Included has the files that include stood for, in the order in which they are read.
	Included []Included `json:"included,omitempty"`
	// KeyFiles has the content of each key_file, by its path. A relative one is joined to the folder of the file that names it.
	KeyFiles map[string][]byte `json:"key_files,omitempty"`
}

// Included is one file that the main one includes.
type Included struct {
	// Name is absolute, or relative to the main file's folder.
	Name string `json:"name"`
	Text []byte `json:"text"`
}

// inputs is where the files come from that a main file names.
type inputs struct {
	key      func(path string) ([]byte, error)
	included func(patterns []string) ([]Included, error)
}

// Parse is Load, with the files as they were when they were read.
func (s Source) Parse() (File, error) {
	return s.parse(inputs{
		key: func(path string) ([]byte, error) {
			data, ok := s.KeyFiles[path]
			if !ok {
				return nil, errors.New("was not stored")
			}
			return data, nil
		},
		included: func([]string) ([]Included, error) { return s.Included, nil },
	})
}

// parseFromDisk takes only the main file from s.
func (s Source) parseFromDisk() (File, error) {
	return s.parse(inputs{key: readKeyFile, included: s.readIncluded})
}

// pathOf returns where a name leads that is absolute, or relative to the main file's folder.
func (s Source) pathOf(name string) string { return resolve(filepath.Dir(s.Path), name) }

// Source returns what a loaded File was made from.
func (f File) Source() Source { return *f.source }

func isBlank(data []byte) bool { return strings.TrimSpace(decodeText(data)) == "" }

// EmptiedSince returns the path of an included file that holds nothing now, and did in an earlier File, or "".
func (f File) EmptiedSince(earlier File) string {
	hadText := map[string]bool{}
	for _, in := range earlier.source.Included {
		hadText[in.Name] = !isBlank(in.Text)
	}
	for _, in := range f.source.Included {
		if hadText[in.Name] && isBlank(in.Text) {
			return f.source.pathOf(in.Name)
		}
	}
	return ""
}
