package config

import (
	"bytes"
	"errors"
)

// Source is all that Load has read, so that the same File can be made without the disk. It holds the keys.
// Its JSON is a released format: a daemon leaves it for its successor.
type Source struct {
	Path string `json:"path"`
	Text []byte `json:"text"`
	// KeyFiles has the content of each key_file, by its path. A relative one is joined to the folder of Path.
	KeyFiles map[string][]byte `json:"key_files,omitempty"`
}

// Parse is Load, with the files as they were when they were read.
func (s Source) Parse() (File, error) {
	return s.parse(func(path string) ([]byte, error) {
		data, ok := s.KeyFiles[path]
		if !ok {
			return nil, errors.New("was not stored")
		}
		return data, nil
	})
}

func (s Source) parse(read func(path string) ([]byte, error)) (File, error) {
	ring := newKeyring(read)
	f, err := parseWithKeys(s.Path, s.Text, ring)
	if err != nil {
		return File{}, err
	}
	f.Blank = len(bytes.TrimSpace(s.Text)) == 0
	f.source = &Source{Path: s.Path, Text: s.Text, KeyFiles: ring.files}
	return f, nil
}

// Source returns what a loaded File was made from.
func (f File) Source() Source { return *f.source }
