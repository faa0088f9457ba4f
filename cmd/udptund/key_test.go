package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestNewKeyIsPrivateAndCheckShowsItsFingerprint(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "k")
	made, err := execute("key", "new", path)
	if err != nil {
		t.Fatal(err)
	}
	secret, _ := os.ReadFile(path)
	if info, _ := os.Stat(path); info.Mode()&0o037 != 0 || len(secret) != 45 {
		t.Errorf("it has the mode %v and %d bytes", info.Mode(), len(secret))
	}

	config := filepath.Join(dir, "c.toml")
	if err := os.WriteFile(config, []byte("tunnel = [{name = 'a', remote = 'b', key_file = 'k'}]"), 0o600); err != nil {
		t.Fatal(err)
	}
	checked, err := execute("check", "-c", config)
	fingerprint := regexp.MustCompile(`fingerprint (\w{6})\.`).FindStringSubmatch(made)
	if err != nil || fingerprint == nil || !strings.Contains(checked, "fingerprints: "+fingerprint[1]) {
		t.Errorf("got %q, then %q and %v", made, checked, err)
	}
	if strings.Contains(made+checked, strings.TrimSpace(string(secret))) {
		t.Error("the key was printed")
	}
}

func TestNewKeyNeverOverwrites(t *testing.T) {
	dir := t.TempDir()
	old := filepath.Join(dir, "old")
	link := filepath.Join(dir, "link")
	if err := writeKeyFile(old, "old", os.Getegid()); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink("nowhere", link); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{old: "exists already", link: "exists already", dir: "exists already", dir + "/a/b": "does not exist"} {
		if _, err := execute("key", "new", path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", path, err)
		}
	}
	text, _ := os.ReadFile(old)
	if info, _ := os.Stat(old); string(text) != "old\n" || info.Mode() != 0o640 {
		t.Errorf("the group's key is now %q, with the mode %v", text, info.Mode())
	}
}
