package config

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/udptund/udptund/tunnel"
)

const (
	frozenPath  = "testdata/v0.1.toml"
	examplePath = "../../../config.toml.example"
	minimal     = "[[tunnel]]\nname = \"tun0\"\nremote = \"2001:db8::1\"\n"
)

func readFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustParse(t *testing.T, text string) File {
	t.Helper()
	f, err := parse(frozenPath, []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestFileOfRelease01KeepsItsMeaning(t *testing.T) {
	got, err := Load(frozenPath)
	if err != nil {
		t.Fatal(err)
	}
	base := tunnel.Spec{
		Port: 6081, VNI: 1, Mode: "tun", Encap: "geneve", Peer: "udptund", FlowLabel: "flow", KeepaliveInterval: time.Second,
	}
	plain, vxlan, forced := base, base, base
	plain.Name, plain.Remote = "plain0", "gw.example.net"
	vxlan.Name, vxlan.Remote, vxlan.Bridge, vxlan.ProbeAddress = "vx0", "fe80::1%eth0", "br0", netip.MustParseAddr("10.100.0.2")
	vxlan.Encap, vxlan.Port, vxlan.Mode, vxlan.Peer = "vxlan", 4789, "tap", "standard"
	forced.Name, forced.Remote, forced.Peer, forced.ForceZero = "forced0", "2001:db8:c::1", "standard", true
	keyed := tunnel.Spec{
		Name: "keyed0", Remote: "2001:db8:b::1", Local: netip.MustParseAddr("2001:db8:a::1"),
		Port: 7000, VNI: 42, Mode: "tap", Encap: "geneve", Peer: "udptund", MTU: 1400, CRCAll: true,
		Addresses: []netip.Prefix{netip.MustParsePrefix("fd77::1/64"), netip.MustParsePrefix("10.77.0.1/24")},
		FlowLabel: "inherit", KeepaliveInterval: 250 * time.Millisecond,
		SourcePorts: tunnel.PortRange{First: 49152, Last: 49167}, Fwmark: 0x6081,
		Keys: []tunnel.Key{tunnel.NewKey("example-key-that-signs"), tunnel.NewKey("example-key-that-only-verifies")},
	}
	want := tunnel.Config{
		Datapath: "socket", DisableOffloads: true, ChecksummedLimit: 50000,
		SendZeroPorts:    []tunnel.PortRange{{First: 4789, Last: 4789}, {First: 6081, Last: 6081}},
		ReceiveZeroPorts: []tunnel.PortRange{{First: 6081, Last: 6081}, {First: 7000, Last: 7009}},
		Tunnels:          []tunnel.Spec{plain, keyed, vxlan, forced},
	}
	if !reflect.DeepEqual(got.Endpoint, want) {
		t.Errorf("got  %+v\nwant %+v", got.Endpoint, want)
	}
	if want := (Daemon{"/run/udptund/edge.sock", "debug", "json", "[::1]:9681", 100}); got.Daemon != want {
		t.Errorf("got %+v, want %+v", got.Daemon, want)
	}
}

func TestEmptyFileGivesTheDefaults(t *testing.T) {
	f := mustParse(t, "")
	if want := (Daemon{DefaultSocket, "info", "text", "", 100}); f.Daemon != want {
		t.Errorf("got %+v, want %+v", f.Daemon, want)
	}
	if want := (tunnel.Config{Datapath: "auto"}); !reflect.DeepEqual(f.Endpoint, want) {
		t.Errorf("got %+v, want %+v", f.Endpoint, want)
	}
}

func TestKeysSetTheirFieldsAndPrintAgain(t *testing.T) {
	for line, set := range map[string]func(*tunnel.Spec){
		`source_ports = "auto"`:           func(*tunnel.Spec) {},
		`source_ports = "fixed"`:          func(s *tunnel.Spec) { s.FixedSourcePort = true },
		`source_ports = 50000`:            func(s *tunnel.Spec) { s.SourcePorts = tunnel.PortRange{First: 50000, Last: 50000} },
		`local = "wan0"`:                  func(s *tunnel.Spec) { s.Locals = []string{"wan0"} },
		`local = ["wan0", "2001:db8::2"]`: func(s *tunnel.Spec) { s.Locals = []string{"wan0", "2001:db8::2"} },
		`reroute = true`:                  func(*tunnel.Spec) {},
		`reroute = false`:                 func(s *tunnel.Spec) { s.DisableReroute = true },
	} {
		want := tunnel.NewSpec("tun0", "2001:db8::1")
		set(&want)
		f := mustParse(t, minimal+line)
		if got := f.Endpoint.Tunnels[0]; !reflect.DeepEqual(got, want) {
			t.Errorf("%s gives %+v", line, got)
		}
		for want := range strings.SplitSeq(line, "\n") {
			if !strings.Contains(f.String(), "\n"+want+"\n") {
				t.Errorf("%s prints as\n%s", want, f)
			}
		}
	}
}

func TestExampleHasEveryKeyAndShowsTrueDefaults(t *testing.T) {
	example := readFile(t, examplePath)
	plain := mustParse(t, example)
	if n := len(plain.Endpoint.Tunnels); n != 1 {
		t.Errorf("the example has %d tunnels", n)
	}
	defaults := regexp.MustCompile(`(?m)^#(\S[^#\n]*)$`).ReplaceAllString(example, "$1")
	if got := mustParse(t, defaults); got.String() != plain.String() {
		t.Errorf("its defaults give\n%s", got)
	}
	enabled := regexp.MustCompile(`(?m)^#(\S)`).ReplaceAllString(example, "$1")
	mustParse(t, strings.Replace(enabled, `= "tun0.key"`, `= "v0.1.keys"`, 1))
	for _, s := range sections {
		for _, key := range s.keys {
			if !strings.Contains(enabled, "\n"+key+" = ") {
				t.Errorf("config.toml.example lacks %s", key)
			}
		}
	}
}

func TestFilesAsPeopleSaveThemMeanTheSame(t *testing.T) {
	clean := readFile(t, frozenPath)
	encode := func(e encoding.Encoding) string {
		s, err := e.NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	edit := func(pairs ...string) string {
		for i := 0; i < len(pairs); i += 2 {
			if !strings.Contains(clean, pairs[i]) {
				t.Fatalf("the sample lacks %q", pairs[i])
			}
		}
		return strings.NewReplacer(pairs...).Replace(clean)
	}
	want := mustParse(t, clean)
	for name, text := range map[string]string{
		"UTF-8 with a mark":    encode(unicode.UTF8BOM),
		"UTF-16LE":             encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":             encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no mark":    encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE, no mark":    encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":             encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"CR alone":             edit("\n", "\r"),
		"no last line end":     strings.TrimSpace(clean),
		"code page comments":   edit("\n", " # Z\xfcrich's \"[\x93 \x83\\\n"),
		"no-break spaces":      edit(" = ", "\u00a0=\u00a0", "\n", "\n\t\u00a0"),
		"keywords in any case": edit("[[tunnel]]", "[[Tunnel]]", "[daemon]", "[DAEMON]", "remote", "Remote", "vxlan", "VXLAN", `"tap"`, `"TAP"`, "true", "True", "250ms", "250 MS", "vni", `"VNI"`),
		"addresses":            edit(`"2001:db8:b::1"`, `"[2001:DB8:B:0::0001]"`, `"2001:db8:a::1"`, `" [2001:db8:a::1] "`, "fd77::1/64", "[FD77::1]/64", "fe80::1%eth0", "[FE80::1%eth0]", "gw.example", "GW.Example", "[::1]:9681", "[0::1]:9681"),
		"quoted numbers":       edit("= 7000", `= "7000"`, "= 42", `= "042"`, "0x6081", `'0X6081'`, "[6081,", `["6081",`, "50000", `"50_000"`, "false", `"false"`),
		"port lists":           edit(`[6081, "7000-7009"]`, "[\n  \"7005 - 7009\", # spare]\n  6081, 6081,\n  '7000-7004',\n]"),
		"other TOML strings":   edit(`"plain0"`, "\"\"\"\nplain0\"\"\"", `"keyed0"`, "'''keyed0'''", `"vx0"`, `"v\u00780"`),
		"what check prints":    want.String(),
	} {
		t.Run(name, func(t *testing.T) {
			if got := mustParse(t, text); !reflect.DeepEqual(got, want) {
				t.Errorf("got\n%s\nwant\n%s", got, want)
			}
		})
	}
}

func TestInlineTablesAndDottedKeysMeanTheSame(t *testing.T) {
	got := mustParse(t, "zero_checksum.send_ports = 6081\ndaemon = {log_level = 'warn'}\ntunnel = [\n{name = 'tun0', remote = '2001:db8::1'},\n]")
	want := mustParse(t, "[zero_checksum]\nsend_ports = [6081]\n[daemon]\nlog_level = 'warn'\n"+minimal)
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestNamesKeepTheirCaseAndPunctuation(t *testing.T) {
	f := mustParse(t, "[[tunnel]]\nname = \"Zü#[\\\"'\\\\\" # a comment\nremote = 'FE80::1%Eth0'")
	if s := f.Endpoint.Tunnels[0]; s.Name != `Zü#["'\` || s.Remote != "fe80::1%Eth0" {
		t.Errorf("got %q and %q", s.Name, s.Remote)
	}
}

func TestDescriptionHasPlainSpaces(t *testing.T) {
	if got := mustParse(t, minimal+"description = 'Zürich\u00a0West'").Endpoint.Tunnels[0].Description; got != "Zürich West" {
		t.Errorf("got %q", got)
	}
}

func TestRelativePathsStartAtTheFilesFolder(t *testing.T) {
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "k"), "\uFEFF 0123456789abcdef \r\n\r\n")
	f, err := Load(writeFile(t, filepath.Join(dir, "c.toml"), "daemon.control_socket = 's'\n"+minimal+"key_file = 'k'"))
	if err != nil {
		t.Fatal(err)
	}
	if want := []tunnel.Key{tunnel.NewKey("0123456789abcdef")}; !reflect.DeepEqual(f.Endpoint.Tunnels[0].Keys, want) {
		t.Error("the key was misread")
	}
	if f.Daemon.ControlSocket != filepath.Join(dir, "s") {
		t.Errorf("the socket is %s", f.Daemon.ControlSocket)
	}
	if strings.Contains(f.String(), dir) {
		t.Errorf("the settings depend on where the file is:\n%s", f)
	}
	if all := fmt.Sprintf("%v %#v %+v", f, f, f.Endpoint); strings.Contains(all, "0123456789abcdef") {
		t.Errorf("the key shows in %s", all)
	}
}

func manyTunnels(n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "[[tunnel]]\nname = \"t%d\"\nremote = \"2001:db8::1\"\nvni = %d\naddresses = [\"fd77:%x::1/64\"]\n", i, i, i)
	}
	return b.String()
}

func TestTheMostTunnelsLoad(t *testing.T) {
	tunnels := mustParse(t, manyTunnels(maxTunnels)).Endpoint.Tunnels
	if len(tunnels) != maxTunnels || tunnels[maxTunnels-1].VNI != maxTunnels-1 {
		t.Errorf("got %d tunnels", len(tunnels))
	}
}

func BenchmarkTheMostTunnels(b *testing.B) {
	data := []byte(manyTunnels(maxTunnels))
	for b.Loop() {
		if _, err := parse("c.toml", data); err != nil {
			b.Fatal(err)
		}
	}
}

// parse is Load for a text, with its key files on disk, and no file to include. It leaves out what depends on the spelling.
func parse(path string, data []byte) (File, error) {
	f, err := Source{Path: path, Text: data}.parse(inputs{key: readKeyFile, included: func([]string) ([]Included, error) { return nil, nil }})
	f.source, f.Warnings, f.Blank = nil, nil, false
	return f, err
}
