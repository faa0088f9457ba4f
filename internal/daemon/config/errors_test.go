package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/udptund/udptund/internal/daemon/printable"
)

func errorLines(t *testing.T, text string) []string {
	t.Helper()
	_, err := parse("config.toml", []byte(text))
	if err == nil {
		t.Fatal("the file was accepted")
	}
	return strings.Split(err.Error(), "\n")
}

func TestAllErrorsComeAtOnceInTheOrderOfTheFile(t *testing.T) {
	got := errorLines(t, `[daemon]
log_levle = "debug"

[[tunnel]]
remote = "192.0.2.1"
name = "tun0"
addresses = [
  "10.0.0.1/24",
]
mode = tap

[[tunnel]]
name = "tun1"
remote = "2001:db8::1"

[[tunnel]]
remote = "2001:DB8::1"
`)
	want := []string{
		`config.toml:2: unknown key "log_levle"; did you mean log_level?`,
		`config.toml:5: tunnel "tun0": remote = "192.0.2.1" is IPv4; the outer address must be IPv6`,
		`config.toml:10: tunnel "tun0": mode has a value that is neither a plain number nor true or false; put text in double quotes`,
		`config.toml:16: tunnel: name is missing; add a line such as name = "tun0"`,
		`config.toml:16: tunnel: vni = 1 (the default) is taken by tunnel "tun1", which has the same addresses and port; choose another VNI`,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%s", strings.Join(got, "\n"))
	}
}

func TestOneMistakeGivesOneErrorWithItsLineAndRemedy(t *testing.T) {
	for text, want := range map[string]string{
		minimal + `port = 70000`:                           `:4: tunnel "tun0": port = 70000 is out of range; use 1 to 65535`,
		minimal + `vni = 4294967297`:                       `vni = 4294967297 is out of range; use 0 to 16777215`,
		minimal + `vni = "99999999999999999999"`:           `is out of range`,
		minimal + `vni = 1.000`:                            `vni = 1.0 is not a whole number`,
		minimal + `mtu = "1,400"`:                          `is not a whole number`,
		minimal + `mtu = 0`:                                `mtu = 0 is out of range; use 1280 to`,
		minimal + `fwmark = -1`:                            `is out of range`,
		minimal + "mode = 'tpa'\nbridge = 'br0'":           `mode = "tpa" is not known; use "tun" or "tap"`,
		minimal + "encap = 'VXLAN'\nmode = 'tun'":          `:5: tunnel "tun0": mode = "tun" cannot be used with VXLAN`,
		minimal + `keepalive_interval = 1`:                 `is not a duration`,
		minimal + `keepalive = "1s"`:                       `did you mean keepalive_interval?`,
		minimal + `flow-label = "off"`:                     `did you mean flow_label?`,
		minimal + `colour = "red"`:                         `the keys here are name, description, remote,`,
		minimal + `send_ports = [6081]`:                    `move it under [zero_checksum]`,
		minimal + `recieve_ports = [6081]`:                 `did you mean receive_ports, under [zero_checksum]?`,
		minimal + `addresses = ["10.0.0.1"]`:               `holds "10.0.0.1", which is not an address with a prefix length`,
		minimal + `local = "2001:db8::2/64"`:               `is not an IP address`,
		minimal + `local = ["wan0", "wan0"]`:               `:4: tunnel "tun0": local = ["wan0", "wan0"] holds "wan0" twice`,
		minimal + `local = "wan0,lte0"`:                    `:4: tunnel "tun0": local = "wan0,lte0" has several items in one string; write a list`,
		minimal + `local = ["wan0", "192.0.2.1"]`:          `holds "192.0.2.1", which is IPv4`,
		minimal + `local = ["a", "b", "c", "d", "e"]`:      `has 5 items; keep at most 4`,
		minimal + `local = "tun0"`:                         `is a tunnel; name an uplink`,
		minimal + "local = ['a', 'b']\npeer = 'standard'":  `needs a udptund peer`,
		minimal + `roaming = true`:                         `:4: tunnel "tun0": roaming = true needs key_file`,
		"[[tunnel]]\nname = 'a'\nremote = ['::2', '0::2']": `:3: tunnel "a": remote = ["::2", "0::2"] holds "::2" twice`,
		"[[tunnel]]\nname = 'a'\nremote = []":              `:3: tunnel "a": remote`,
		minimal + `source_ports = "9-1"`:                   `is not a port or a range`,
		minimal + `source_ports = "random"`:                `:4: tunnel "tun0": source_ports = "random" is not a port or a range; use 1 to 65535, or low to high as in "7000-7009", or "auto" or "fixed"`,
		minimal + `reroute = "on"`:                         `:4: tunnel "tun0": reroute = "on" is not known; use true or false`,
		minimal + `force_zero_checksum = "yes"`:            `use true or false`,
		minimal + `description = "a\nb"`:                   `:4: tunnel "tun0": description = "a\nb" is not one line of text`,
		minimal + `bridge = 7`:                             `is not text`,
		minimal + `NAME = "tun1"`:                          `:4: tunnel "tun0": name is already set on line 2; remove one, or start the next tunnel with [[tunnel]]`,
		minimal + `mode = “tap”`:                           `typographic quotes`,
		minimal + "\x1b[32m# green\x1b[0m":                 `colour codes`,
		minimal + `mode = "tap`:                            `:4: tunnel "tun0": mode is not valid TOML`,
		minimal + `mode =`:                                 `has no value`,
		minimal + `mode: tap`:                              `:4: tunnel "tun0": this line is not of the form key = value`,
		minimal + "bridge = \"br\xfc\"":                    `bridge is not UTF-8`,
		minimal + "addresses = ['::2/64'\nvni = 2":         `addresses, begun on line 4, has a list that is not closed`,
		minimal + `bridge = "\u001b[2J\u202e"`:             `bridge = "\x1b[2J\u202e" cannot name a device`,
		minimal + `key_file = "absent"`:                    `key_file = "absent" does not exist`,
		minimal + "[tunnel.extra]\nmtu = 1":                `:4: [tunnel.extra] is a nested table`,
		"[tunnel]\nname = 'a'\nremote = 'b'":               `:1: [tunnel] has the wrong number of brackets; write [[tunnel]]`,
		"[[tunnels]]\nname = 'a'":                          `:1: unknown table "tunnels"; did you mean [[tunnel]]?`,
		"[daemon\nlog_level = 'info'":                      `:1: this is not a table header`,
		"name = 'a'":                                       `move it under [[tunnel]]`,
		"[daemon]\nmetrics_listen = 9681":                  `is not an address and a port`,
		"[daemon]\ncontrol_socket = '@a'":                  `abstract socket`,
		"[zero_checksum]\nsend_ports = [6081, 0]":          `:2: send_ports = [6081, 0] holds 0, which is not a port`,

		"[daemon]\ncontrol_socket = '" + strings.Repeat("/a", 60) + "'": `at most 107`,
	} {
		if got := errorLines(t, text); len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%q:\ngot  %s\nwant %s", text, strings.Join(got, "\n     "), want)
		}
	}
}

func TestAbsurdFilesAreRefusedWithoutBeingParsed(t *testing.T) {
	const n = 1 << 20
	for want, text := range map[string]string{
		":50001: there are more than 10000 tunnels": manyTunnels(maxTunnels + 1),
		":1: brackets are nested":                   "a = " + strings.Repeat("[", n),
		":2: brackets are nested":                   "\na = " + strings.Repeat("{a=", n),
		":1: the key is too long":                   strings.Repeat("a.", n) + "a = 1",
		":2: the key is too long":                   "\na = {" + strings.Repeat("'='.", n) + "a = 1}",
		":1: the table's name is too long":          "[" + strings.Repeat("a.", n) + "a]",
		":1: the list has more than":                "a = [" + strings.Repeat("1,", n) + "]",
		":101: stopped after 100 errors":            strings.Repeat("?\n", n),
	} {
		if got := errorLines(t, text); !strings.Contains(got[len(got)-1], want) {
			t.Errorf("got %s, want %s", got[len(got)-1], want)
		}
	}
}

func TestOnlyRegularFilesOfSaneSizeAreRead(t *testing.T) {
	dir := t.TempDir()
	fifo, large := filepath.Join(dir, "fifo"), writeFile(t, filepath.Join(dir, "large"), "")
	if err := syscall.Mkfifo(fifo, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(large, maxFileSize+1); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		fifo: "is a pipe", "/dev/zero": "or device", dir: "is a folder", large: "is larger than", dir + "/absent": "does not exist",
	} {
		_, asConfig := Load(path)
		_, asKey := parse("config.toml", []byte(minimal+"key_file = '"+path+"'"))
		for _, err := range []error{asConfig, asKey} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %s", path, err, want)
			}
		}
	}
}

func TestErrorsNeverShowAKey(t *testing.T) {
	const key = "hunter2hunter2hunter2"
	path := filepath.Join(t.TempDir(), "key")
	for content, want := range map[string]string{
		key[:15]:                    "fewer than 16 characters",
		strings.Repeat(key+"\n", 3): "holds 3 keys",
		key + "\x01\xff":            "is not plain text",
		"# " + key + "\n" + key:     "no comments",
		"\n":                        "is empty",
	} {
		got := errorLines(t, minimal+"key_file = '"+writeFile(t, path, content)+"'")
		if len(got) != 1 || !strings.Contains(got[0], want) || strings.Contains(got[0], "hunter2") {
			t.Errorf("got %q, want %s", got, want)
		}
	}
	for _, text := range []string{key, key + "=", key + "==", minimal + "key = '" + key + "'", minimal + "key = " + key} {
		if got := errorLines(t, text); strings.Contains(strings.Join(got, ""), "hunter2") {
			t.Errorf("got %q", got)
		}
	}
}

// FuzzParse holds that an error is safe to print, and that what check prints means the same again.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		minimal, readFile(f, frozenPath), readFile(f, examplePath), "\xff\xfe[\x00", minimal + "\"\\u001b\" = '''\n''''' # x",
		"tunnel = [{name = 'a', remote = '::1', mtu = 1979-05-27}]\ndaemon.metrics_listen = ':1'",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := parse(frozenPath, data)
		if err != nil {
			if printable.Lines(err.Error()) != err.Error() {
				t.Fatalf("unsafe error %q", err)
			}
			return
		}
		if err := file.Endpoint.Validate(); err != nil {
			t.Fatal(err)
		}
		if again := mustParse(t, file.String()); !reflect.DeepEqual(again, file) {
			t.Fatalf("got\n%s\nthen\n%s", file, again)
		}
	})
}
