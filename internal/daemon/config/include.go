package config

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

const (
	includeKey = "include"
	// maxVisits bounds the names that all patterns together may lead through.
	maxVisits = 100000
)

// leftover matches the copies that editors, patch and package managers leave beside a file.
var leftover = regexp.MustCompile(`(?i)^#.*#$|~$|\.(bak|old|orig|rej|save|sw[op]|tmp|rpm(new|orig|save)|(dpkg|ucf)-\w+)$`)

func hasWildcard(pattern string) bool { return strings.ContainsAny(pattern, `*?[\`) }

// includePatterns reads the value of include.
func includePatterns(value any) ([]string, error) {
	if len(items(value)) == 0 {
		return nil, nil
	}
	return texts(value, func(item any) (string, error) {
		pattern, err := filePath(item)
		if err != nil {
			return "", err
		}
		for part := range strings.SplitSeq(pattern, "/") {
			if _, err := filepath.Match(part, ""); err != nil {
				return "", errors.New(`is not a valid pattern; close each [ with ], or write it like "conf.d/*.toml"`)
			}
		}
		// Each of these would match nothing, or too little, without a word.
		switch {
		case strings.Contains(pattern, "**"):
			return "", errors.New(`has "**"; write one * for each level of folders`)
		case strings.Contains(pattern, `\`):
			return "", errors.New(`has a backslash; put / between folders`)
		}
		return pattern, nil
	})
}

// readIncluded reads the files that patterns stand for, each once, in the order of their names.
// Its errors continue a sentence that starts with include and its value.
func (s Source) readIncluded(patterns []string) ([]Included, error) {
	f := finder{source: s}
	for _, pattern := range patterns {
		if err := f.find(filepath.Clean(pattern)); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(f.names, func(a, b string) int { return strings.Compare(s.pathOf(a), s.pathOf(b)) })

	var files []Included
	size := len(s.Text)
	seen := map[fileID]bool{identify(s.Path): true}
	for _, name := range f.names {
		id := identify(s.pathOf(name))
		if seen[id] {
			continue
		}
		seen[id] = true
		data, err := readRegularFile(s.pathOf(name), maxFileSize)
		if err != nil {
			return nil, f.blame(name, err)
		}
		size += len(data)
		if size > maxFileSize {
			return nil, f.blame(name, fmt.Errorf("takes the files past %s in all; check that they are the right ones", sizeText(maxFileSize)))
		}
		files = append(files, Included{Name: name, Text: data})
	}
	return files, nil
}

// fileID is the same for all the names and links of one file.
type fileID struct {
	device, inode uint64
	// path stands in for the others if the file cannot be looked at.
	path string
}

func identify(path string) fileID {
	var stat syscall.Stat_t
	if syscall.Stat(path, &stat) != nil {
		return fileID{path: path}
	}
	return fileID{device: stat.Dev, inode: stat.Ino}
}

// finder expands patterns. filepath.Glob would take a folder that cannot be read for an
// empty one, and a reload would then remove all the tunnels in it.
type finder struct {
	source Source
	names  []string
	visits int
}

func (f *finder) blame(name string, problem error) error {
	return fmt.Errorf("leads to %s, which %w", f.source.pathOf(name), problem)
}

func (f *finder) find(pattern string) error {
	switch {
	case !hasWildcard(pattern):
		f.names = append(f.names, pattern)
		return nil
	case filepath.IsAbs(pattern):
		return f.descend("/", strings.Split(pattern[1:], "/"))
	}
	return f.descend(".", strings.Split(pattern, "/"))
}

// descend finds what the remaining parts of a pattern match under name.
func (f *finder) descend(name string, parts []string) error {
	path := f.source.pathOf(name)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Lstat(path); err == nil {
			return f.blame(name, errors.New("is a link to nothing; mend the link, or remove it"))
		}
		return nil
	}
	if err != nil {
		return f.blame(name, explainUnreadable(err))
	}
	if len(parts) == 0 && !info.IsDir() {
		f.names = append(f.names, name)
	}
	if len(parts) == 0 || !info.IsDir() {
		return nil
	}
	matches, err := f.matchesIn(name, parts[0])
	if err != nil {
		return err
	}
	for _, match := range matches {
		if err := f.descend(filepath.Join(name, match), parts[1:]); err != nil {
			return err
		}
	}
	return nil
}

// matchesIn returns the names in a folder that one part of a pattern may stand for.
func (f *finder) matchesIn(folder, part string) ([]string, error) {
	if !hasWildcard(part) {
		return []string{part}, nil
	}
	dir, err := os.OpenFile(f.source.pathOf(folder), os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, f.blame(folder, explainUnreadable(err))
	}
	defer dir.Close()
	names, err := dir.Readdirnames(maxVisits + 1)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, f.blame(folder, explainUnreadable(err))
	}
	f.visits += len(names)
	if f.visits > maxVisits {
		return nil, fmt.Errorf("leads through more than %d names; narrow it to a folder of its own", maxVisits)
	}
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool { return !wildcardMatches(part, name) }), nil
}

// wildcardMatches passes over hidden files and leftovers, unless the pattern itself asks for them.
func wildcardMatches(pattern, name string) bool {
	hidden := strings.HasPrefix(name, ".") && !strings.HasPrefix(pattern, ".")
	leftOver := leftover.MatchString(name) && !leftover.MatchString(pattern)
	matches, _ := filepath.Match(pattern, name) // includePatterns has checked it.
	return matches && !hidden && !leftOver
}
