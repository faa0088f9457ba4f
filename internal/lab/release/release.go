// Package release names the published releases, and rebuilds them from git history
// for the tests and the benchmark to compare with.
package release

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Release is a published version, and the commit that it was built from.
type Release struct {
	Version, Commit string
	// HandsOver says that its daemon can pass running tunnels to a successor.
	HandsOver bool
}

// All lists the releases that this tree stays compatible with, oldest first.
// Adding a line here puts a release under the guard in e2e/release_*_test.go.
var All = []Release{
	{Version: "0.1.1", Commit: "b828fd2bef42be534d586132e69e3d598a026e2f"},
	{Version: "0.2.0", Commit: "78d3ef2d556b625e4d5508105d113959de285987"},
	{Version: "0.3.0", Commit: "d1a1d56e4a22f6cd3edadd5088b372417a8003f5", HandsOver: true},
}

// Tree is a release's source and its binary.
type Tree struct{ Source, Binary string }

// Build unpacks the release under dir and builds it. The working directory must be in a clone with full history.
func (r Release) Build(dir string) (Tree, error) {
	source := filepath.Join(dir, "udptund-"+r.Version)
	tree := Tree{Source: source, Binary: filepath.Join(source, "udptund")}
	module, err := run("", "go", "list", "-m", "-f", "{{.Dir}}")
	if err != nil {
		return Tree{}, err
	}
	if err := os.MkdirAll(source, 0o755); err != nil {
		return Tree{}, err
	}
	// The tests run as root, in a clone that may belong to someone else.
	if _, err := run(module, "git", "-c", "safe.directory="+module, "archive", "-o", source+".tar", r.Commit); err != nil {
		return Tree{}, fmt.Errorf("release %s needs the full history, which `git fetch --unshallow` gets: %w", r.Version, err)
	}
	if _, err := run(source, "tar", "-xf", source+".tar"); err != nil {
		return Tree{}, err
	}
	_, err = run(source, "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", tree.Binary, "./cmd/udptund")
	return tree, err
}

func run(dir, program string, args ...string) (string, error) {
	var stderr strings.Builder
	cmd := exec.Command(program, args...)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(output)), nil
}
