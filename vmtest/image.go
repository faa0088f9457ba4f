package main

import (
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/udptund/udptund/internal/lab/release"
)

var (
	//go:embed initramfs
	initramfsScript string
	//go:embed init
	initScript string
	//go:embed vmtest.service
	serviceUnit string
)

// image is what a guest boots from.
type image struct {
	// root and kernel are unpacked Debian packages, and kept between runs.
	root, kernel string
	initramfs    string
}

// buildImage fetches what the cache lacks, and builds the programs under test and an initramfs in dir.
func buildImage(dir, version string, o options) (img image, err error) {
	img.root, err = fetch("root")
	if err != nil {
		return img, err
	}
	img.kernel, err = fetch("kernel", kernels[version])
	if err != nil {
		return img, err
	}
	// The files that the guest lays over its root.
	tree := filepath.Join(dir, "tree")
	if err := stage(tree, version, o); err != nil {
		return img, err
	}
	img.initramfs = filepath.Join(dir, "initramfs")
	return img, execute("bash", "-c", initramfsScript, "initramfs", img.initramfs, img.root, img.kernel, tree, initScript)
}

// fetch returns a directory of unpacked Debian packages, which is kept between runs.
func fetch(args ...string) (string, error) {
	cmd := exec.Command("scripts/fetch-debian", args...)
	cmd.Stderr = os.Stderr
	dir, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w", cmd, err)
	}
	return strings.TrimSpace(string(dir)), nil
}

func packageLatestRelease(dir, nfpm string) (deb string, err error) {
	latest := release.All[len(release.All)-1]
	tree, err := latest.Build(dir)
	if err == nil {
		err = execute("make", "-C", tree.Source, "package", "ARCHES=amd64", "DIST=dist", "NFPM="+nfpm)
	}
	return filepath.Join(tree.Source, "dist", "udptund_"+latest.Version+"-1_amd64.deb"), err
}

// testFlags returns the arguments of a guest's test program, one on each line.
func testFlags(version string, o options) string {
	selection := "-test.skip=" + leftToOther[version]
	if o.run != "" {
		selection = "-test.run=" + o.run
	}
	return fmt.Sprintf("-test.v\n%s\n-test.count=%d\n-test.timeout=%v\n-restarts=%d\n", selection, o.count, o.timeout, o.restarts)
}

func stage(tree, version string, o options) error {
	const module = "github.com/udptund/udptund"
	files := map[string]string{
		"etc/systemd/system/vmtest.service": serviceUnit,
		"vmtest/kernel":                     version,
		"vmtest/flags":                      testFlags(version, o),
	}
	for name, source := range map[string]string{"udptund.deb": o.deb, filepath.Base(o.oldDeb): o.oldDeb, "recipes.md": "docs/recipes.md"} {
		if source == "" {
			continue
		}
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		files["vmtest/"+name] = string(content)
	}
	for name, content := range files {
		path := filepath.Join(tree, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
			return err
		}
	}
	flags := []string{"-trimpath", "-buildvcs=false", "-ldflags=-s", "-o"}
	if err := execute("go", append(append([]string{"build"}, flags...), filepath.Join(tree, "vmtest/udptund"), module+"/cmd/udptund")...); err != nil {
		return err
	}
	return execute("go", append(append([]string{"test", "-c", "-tags=vmtest"}, flags...), filepath.Join(tree, "vmtest/guest.test"), module+"/vmtest/guest")...)
}

func execute(program string, args ...string) error {
	cmd := exec.Command(program, args...)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", program, err, strings.TrimSpace(string(output)))
	}
	return nil
}
