package e2e

import (
	"sync"
	"testing"

	"github.com/udptund/udptund/internal/lab/release"
)

// releaseTrees builds each release once, when a test first asks for it.
var releaseTrees = map[string]func() (release.Tree, error){}

func init() {
	for _, r := range release.All {
		releaseTrees[r.Version] = sync.OnceValues(func() (release.Tree, error) { return r.Build(buildDir) })
	}
}

func releaseTree(t *testing.T, version string) release.Tree {
	t.Helper()
	build, known := releaseTrees[version]
	if !known {
		t.Fatalf("%s is not a release", version)
	}
	tree, err := build()
	must(t, err)
	return tree
}

// releasedBinary returns the path of a release's binary, for lab.Binary.
func releasedBinary(t *testing.T, version string) string {
	t.Helper()
	return releaseTree(t, version).Binary
}

// eachRelease runs a parallel subtest for every release.
func eachRelease(t *testing.T, test func(*testing.T, release.Tree)) {
	t.Helper()
	for _, r := range release.All {
		t.Run(r.Version, func(t *testing.T) {
			t.Parallel()
			test(t, releaseTree(t, r.Version))
		})
	}
}
