package config

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding/unicode"
)

const includeAll = "include = 'conf.d/*.toml'\n"

// tree is files by their names. A text of "-> TARGET" makes a link.
type tree map[string]string

// write returns the path of config.toml, in a folder whose name looks like a pattern.
func (files tree) write(t *testing.T) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "[etc]")
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if target, isLink := strings.CutPrefix(text, "-> "); !isLink {
			writeFile(t, path, text)
		} else if err := os.Symlink(target, path); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(dir, "config.toml")
}

func mustLoad(t *testing.T, path string) File {
	t.Helper()
	f, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// withoutFolder shortens the paths in a message.
func withoutFolder(path string, message any) string {
	return strings.ReplaceAll(fmt.Sprint(message), filepath.Dir(path)+"/", "")
}

func spoke(name string) string {
	return fmt.Sprintf("[[tunnel]]\nname = %q\nremote = \"%s.example\"\n", name, name)
}

func TestIncludeTakesTheRightFilesInTheOrderOfTheirNames(t *testing.T) {
	for include, want := range map[string]string{
		`"conf.d/*.toml"`:                         "main a b",
		`"conf.d/*"`:                              "main a b",
		`["conf.d/b.toml", "./conf.d/*.toml"]`:    "main a b",
		`["*.toml", "config.toml"]`:               "main b",
		`["conf.d/*.toml", "same.toml"]`:          "main a b",
		`"*/*/site.toml"`:                         "main c",
		`["absent/*.toml", "conf.d/*.nothing"]`:   "main",
		`["conf.d/*.bak", "conf.d/.hidden.tom?"]`: "main hidden bak",
		`[]`: "main",
	} {
		path := tree{
			"config.toml": "INCLUDE = " + include + "\n" + spoke("main"), "same.toml": "-> conf.d/b.toml",
			"conf.d/b.toml": spoke("b"), "conf.d/a.toml": spoke("a"), "conf.d/folder.toml/site.toml": spoke("c"),
			"conf.d/.hidden.toml": spoke("hidden"), "conf.d/a.toml.bak": spoke("bak"), "conf.d/.#a.toml": "-> an editor's lock",
			"conf.d/a.toml~": "?", "conf.d/#a.toml#": "?", "conf.d/a.toml.dpkg-old": "?", "conf.d/a.toml.rpmnew": "?",
		}.write(t)
		var names []string
		for _, s := range mustLoad(t, path).Endpoint.Tunnels {
			names = append(names, s.Name)
		}
		if got := strings.Join(names, " "); got != want {
			t.Errorf("%s gives %s, want %s", include, got, want)
		}
	}
}

func TestManyFilesMeanTheSameAsOneAndOpenWithoutTheDisk(t *testing.T) {
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(
		strings.ReplaceAll(spoke("b")+"KEY_FILE = 'b.key'\nmtu = 1300\n", "\n", "\r\n"))
	if err != nil {
		t.Fatal(err)
	}
	path := tree{
		"config.toml":   includeAll + "[defaults]\nkey_file = 'all.key'\nmtu = 1400\nroutes = 'fe80::/64'\n",
		"conf.d/a.toml": "\uFEFF" + spoke("a") + overlay("o", 8472, somePeers),
		"conf.d/b.toml": wide,
		"conf.d/c.toml": spoke("c") + "encap = 'vxlan'\nkey_file = ''\nroutes = []",
		"all.key":       "the key of all the others", "conf.d/b.key": "the key of b alone",
		"flat.toml": spoke("a") + "key_file = 'all.key'\nmtu = 1400\nroutes = 'fe80::/64'\n" + overlay("o", 8472, somePeers) +
			spoke("b") + "key_file = 'conf.d/b.key'\nmtu = 1300\nroutes = 'fe80::/64'\n" + spoke("c") + "encap = 'vxlan'\nmtu = 1400",
	}.write(t)
	many := mustLoad(t, path)
	flat := filepath.Join(filepath.Dir(path), "flat.toml")
	for _, one := range []File{mustLoad(t, flat), mustLoad(t, writeFile(t, flat, many.String()))} {
		if one.String() != many.String() || !reflect.DeepEqual(one.Endpoint, many.Endpoint) {
			t.Errorf("got\n%s\nwant\n%s", many, one)
		}
	}
	if want := "\n# key fingerprints: " + many.Endpoint.Tunnels[1].Keys[0].Fingerprint() + "\n"; !strings.Contains(many.String(), want) {
		t.Errorf("%q is not in\n%s", want, many)
	}

	var stored Source
	encoded, _ := json.Marshal(many.Source())
	if err := json.Unmarshal(encoded, &stored); err != nil {
		t.Fatal(err)
	}
	if err := os.RemoveAll(filepath.Dir(path)); err != nil {
		t.Fatal(err)
	}
	if again, err := stored.Parse(); err != nil || !reflect.DeepEqual(again, many) {
		t.Errorf("the stored files give %v and\n%s", err, again)
	}
}

func TestOneMistakeAmongManyFilesGivesOneErrorWhereItStands(t *testing.T) {
	comments := strings.Repeat("#", maxFileSize/2)
	for _, c := range []struct{ main, included, want string }{
		{includeAll, spoke("b") + "port = 0", `conf.d/b.toml:4: tunnel "b": port = 0 is out of range`},
		{includeAll, "mtu = 1400", `conf.d/b.toml:1: mtu is in the wrong place`},
		{includeAll, "[daemon]\nlog_level = 'warn'", `conf.d/b.toml:1: [daemon] belongs in the main file`},
		{includeAll, "defaults.mtu = 1400", `conf.d/b.toml:1: [defaults] belongs in the main file`},
		{includeAll, "include = 'a.toml'", `conf.d/b.toml:1: an included file cannot include others`},
		{includeAll, spoke("a") + "vni = 2", `conf.d/b.toml:2: tunnel "a": name = "a" is taken by tunnel number 1; give each tunnel a device of its own (the other is at conf.d/a.toml:2)`},
		{includeAll, spoke("b") + "key_file = 'k'", `conf.d/b.toml:4: tunnel "b": key_file = "k" does not exist`},
		{includeAll, "-> gone", `config.toml:1: include = "conf.d/*.toml" leads to conf.d/b.toml, which is a link to nothing`},
		{includeAll, "-> b.toml", `leads to conf.d/b.toml, which cannot be read`},
		{includeAll + comments, comments, `leads to conf.d/b.toml, which takes the files past 16 MiB in all`},
		{includeAll, manyTunnels(maxTunnels), `conf.d/b.toml:49996: there are more than 10000 tunnels`},
		{"include = 'absent.toml'", "", `config.toml:1: include = "absent.toml" leads to absent.toml, which does not exist`},
		{"include = 'conf.d'", "", `is a folder`},
		{"include = 'conf.d/[a'", "", `is not a valid pattern`},
		{"include = '**/*.toml'", "", `one * for each level`},
		{`include = 'conf.d\*.toml'`, "", `put / between folders`},
		{"include = [7]", "", `holds 7, which is not text`},
		{"includes = 'a'", "", `did you mean include`},
		{"[daemon]\n" + includeAll, "", `config.toml:2: include is in the wrong place; move it to the top`},
		{includeAll + "[defaults]\nname = 'a'", "", `config.toml:3: name is in the wrong place; move it under [[tunnel]]`},
		{includeAll + "[defaults]\nmode = 'tpa'\nbridge = 'br0'", spoke("b"), `config.toml:3: mode = "tpa" is not known`},
		{includeAll + "[defaults]\nkey_file = 'absent'\nroaming = true", spoke("b"), `config.toml:3: key_file = "absent" does not exist`},
		{includeAll + "[defaults]\nkey_file = 'k'", spoke("b") + "peer = 'standard'", `config.toml:3: tunnel "b": key_file = "k" (from [defaults]) needs a udptund peer`},
		{includeAll + "[defaults]\ncrc = 'all'", spoke("b") + "peer = 'standard'", `give the tunnel at conf.d/b.toml:1 its own, or crc = "" to do without`},
	} {
		path := tree{"config.toml": c.main, "conf.d/a.toml": spoke("a"), "conf.d/b.toml": c.included, "k": "sixteen characters"}.write(t)
		_, err := Load(path)
		if got := withoutFolder(path, err); strings.Contains(got, "\n") || !strings.Contains(got, c.want) {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}

func TestFolderThatCannotBeReadIsNotTakenForEmpty(t *testing.T) {
	path := tree{"config.toml": includeAll, "conf.d/a.toml": spoke("a")}.write(t)
	etc := filepath.Dir(path)
	folder := filepath.Join(etc, "conf.d")
	for name, mode := range map[string]os.FileMode{filepath.Dir(filepath.Dir(etc)): 0o755, filepath.Dir(etc): 0o755, etc: 0o755, path: 0o644, folder: 0o300} {
		if err := os.Chmod(name, mode); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() { _ = os.Chmod(folder, 0o700) })

	result := make(chan error)
	go func() {
		// Root may read any folder, so this thread, which ends with the goroutine, reads as nobody.
		runtime.LockOSThread()
		_ = unix.Setfsuid(65534)
		_, err := Load(path)
		result <- err
	}()

	if err := <-result; !strings.Contains(withoutFolder(path, err), "leads to conf.d, which may not be read") {
		t.Errorf("got %v", err)
	}
}

func TestIncludedPipeIsNotWaitedFor(t *testing.T) {
	path := tree{"config.toml": "include = '*.toml'"}.write(t)
	if err := syscall.Mkfifo(filepath.Join(filepath.Dir(path), "pipe.toml"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); !strings.Contains(withoutFolder(path, err), "pipe.toml, which is a pipe") {
		t.Errorf("got %v", err)
	}
}

func TestClashesNameBothTunnels(t *testing.T) {
	for _, c := range []struct{ a, b, want string }{
		{"addresses = '10.0.0.1/24'", "addresses = '10.0.0.1/32'", `b.toml:4: tunnel "b": addresses holds 10.0.0.1/32, which is also an address of tunnel "a" (config.toml:5)`},
		{"addresses = 'fd00::1/64'", "addresses = 'fd00::2/64'", `b.toml:4: tunnel "b": addresses holds fd00::2/64, which overlaps the subnet fd00::/64 of tunnel "a" (config.toml:5)`},
		{"addresses = '10.0.1.1/24'", "addresses = '10.0.2.1/16'", `config.toml:5: tunnel "a": addresses holds 10.0.1.1/24, which overlaps the subnet 10.0.0.0/16 of tunnel "b" (b.toml:4)`},
		{"routes = '10.1.0.0/16'", "routes = '10.1.0.0/16'", `b.toml:4: tunnel "b": routes holds 10.1.0.0/16, which is also routed through tunnel "a" (config.toml:5)`},
		{"routes = '10.1.0.0/16'", "routes = '10.1.0.0/24'", ""},
		{"addresses = ['fe80::1/64', '169.254.0.1/16']", "addresses = ['fe80::1/64', '169.254.0.2/16']", ""},
		{"addresses = ['10.0.0.1/30', '10.0.0.2/30']", "addresses = ['10.0.0.5/30', 'fd00::1/64']", ""},
	} {
		path := tree{"config.toml": "include = 'b.toml'\n" + spoke("a") + c.a, "b.toml": spoke("b") + c.b}.write(t)
		if got := withoutFolder(path, strings.Join(mustLoad(t, path).Warnings, "\n")); got != c.want {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}
