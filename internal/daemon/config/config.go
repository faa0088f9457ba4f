package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/tunnel"
)

const (
	// DefaultPath is the file that is read when none is named.
	DefaultPath = "/etc/udptund/config.toml"
	// DefaultSocket is the default of control_socket.
	DefaultSocket = "/run/udptund/control.sock"

	maxFileSize = 16 << 20
	maxTunnels  = 10000
	vxlanPort   = 4789 // RFC 7348 §5
	genevePort  = 6081 // RFC 8926 §3.3

	maxOverlays         = 64
	maxOverlayPeers     = 16000
	defaultMetricsPeers = 100
)

// File is a validated configuration, with its defaults filled in.
type File struct {
	Daemon   Daemon
	Endpoint tunnel.Config
	// Blank says that the file holds nothing, not even a comment.
	Blank bool
	// Warnings name tunnels whose addresses or routes clash. They are safe to print on a terminal.
	Warnings []string

	// Paths as they were written, for String: keyFiles has one for each tunnel.
	socket   string
	keyFiles []string
	// source is a pointer so that no way of printing a File shows the keys in it.
	source *Source
}

// Daemon holds the settings that belong to the process.
type Daemon struct {
	ControlSocket string
	// LogLevel is trace, debug, info, warn or error.
	LogLevel string
	// LogFormat is text or json.
	LogFormat string
	// MetricsListen is host:port, or empty for no metrics.
	MetricsListen string
	// MetricsPeers is how many peers of each overlay get series of their own.
	MetricsPeers int
}

// Load reads and validates the file at path, and the files that it includes or takes keys from.
// Its error has one line for each fault, and is safe to print on a terminal.
func Load(path string) (File, error) {
	data, err := readRegularFile(path, maxFileSize)
	if err != nil {
		return File{}, errors.New(printable.String(fmt.Sprintf("%s: the config file %v", path, err)))
	}
	return Source{Path: path, Text: data}.parseFromDisk()
}

func (s Source) parse(in inputs) (File, error) {
	doc, included := s.readDocument(in)
	if doc.faults.stopped {
		return File{}, doc.faults.err()
	}
	f := File{
		Daemon:   Daemon{LogLevel: "info", LogFormat: "text", MetricsPeers: defaultMetricsPeers},
		Endpoint: tunnel.Config{Datapath: tunnel.DatapathAuto},
		Blank:    isBlank(s.Text),
		socket:   DefaultSocket,
	}
	readKeys(doc.daemon, daemonKeys, &f)
	readKeys(doc.zeroChecksum, zeroChecksumKeys, &f)
	f.Daemon.ControlSocket = s.pathOf(f.socket)
	if err := checkSocketPath(f.Daemon.ControlSocket); err != nil {
		doc.daemon.reject("control_socket", err.Error())
	}

	// The defaults are read by themselves first, so that a mistake in one is reported once.
	ring := newKeyring(in.key)
	var shared entry
	readKeys(doc.defaults, tunnelKeys, &shared)
	s.loadKeys(doc.defaults, &shared, ring)
	for _, t := range doc.tunnels {
		t.inherit(doc.defaults)
		e := readTunnel(t)
		s.loadKeys(t, &e, ring)
		f.Endpoint.Tunnels = append(f.Endpoint.Tunnels, e.Spec)
		f.keyFiles = append(f.keyFiles, e.keyFile)
	}
	for _, t := range doc.overlays {
		f.Endpoint.Overlays = append(f.Endpoint.Overlays, readOverlay(t))
	}
	// Every tunnel would be blamed for what follows from a default that it did not get.
	if !doc.defaults.hasRejected() {
		f.validate(doc)
	}
	if err := doc.faults.err(); err != nil {
		return File{}, err
	}
	f.Warnings = clashes(f.Endpoint.Tunnels, doc.tunnels)
	f.source = &Source{Path: s.Path, Text: s.Text, Included: included, KeyFiles: ring.files}
	return f, nil
}

// readDocument reads the main file, and then those that it includes.
func (s Source) readDocument(in inputs) (*document, []Included) {
	main := &origin{path: s.Path}
	doc := newDocument(main)
	doc.read(main, s.Text)
	include, isSet := doc.top.settings[includeKey]
	if !isSet || doc.faults.stopped {
		return doc, nil
	}
	var included []Included
	patterns, err := includePatterns(include.value)
	if err == nil {
		included, err = in.included(patterns)
	}
	if err != nil {
		doc.top.reject(includeKey, err.Error())
	}
	for i, file := range included {
		doc.read(&origin{order: i + 1, path: s.pathOf(file.Name), folder: filepath.Dir(file.Name)}, file.Text)
	}
	return doc, included
}

// loadKeys reads a table's key_file, and leaves its name in e as the main file would have to write it.
func (s Source) loadKeys(t *table, e *entry, ring keyring) {
	if e.keyFile == "" {
		return
	}
	if folder := t.settings["key_file"].at.file.folder; folder != "" {
		e.keyFile = resolve(folder, e.keyFile)
	}
	var err error
	e.Keys, err = ring.load(s.pathOf(e.keyFile))
	if err != nil {
		t.reject("key_file", err.Error())
	}
}

func readTunnel(t *table) entry {
	e := entry{Spec: tunnel.NewSpec("", "")}
	if encap, _ := text(t.settings["encap"].value); strings.EqualFold(encap, string(tunnel.EncapVXLAN)) {
		e.Port = vxlanPort
		e.Mode = tunnel.ModeTAP
		e.Peer = tunnel.PeerStandard
	}
	readKeys(t, tunnelKeys, &e)
	t.require("name", `name = "tun0"`)
	if !e.Roaming {
		t.require("remote", `remote = "2001:db8::1"`)
	}
	return e
}

func readOverlay(t *table) tunnel.OverlaySpec {
	o := tunnel.OverlaySpec{MaxPeers: maxOverlayPeers}
	readKeys(t, overlayKeys, &o)
	t.require("name", `name = "fabric"`)
	t.require("port", `port = 4789`)
	t.require("peers", `peers = ["2001:db8:100::/48"]`)
	if o.Encap == "" {
		o.Encap = tunnel.EncapVXLAN
		if o.Port == genevePort {
			o.Encap = tunnel.EncapGeneve
		}
	}
	return o
}

// validate reports each error of tunnel.Config.Validate at its line in the file.
// The values of [daemon] and [zero_checksum] have been checked in full by their keys.
func (f File) validate(doc *document) {
	var joined interface{ Unwrap() []error }
	if !errors.As(f.Endpoint.Validate(), &joined) {
		return
	}
	for _, err := range joined.Unwrap() {
		var fault *tunnel.ConfigError
		if !errors.As(err, &fault) || fault.Tunnel < 0 && fault.Overlay < 0 {
			doc.faults.add(doc.top.at, nil, err.Error())
			continue
		}
		t := f.tableOf(doc, fault)
		problem := fault.Problem
		if fault.Key == "name" {
			problem += t.placeOfName(slices.Concat(doc.tunnels, doc.overlays))
		}
		t.reject(fault.Key, problem)
		if doc.faults.stopped {
			return
		}
	}
}

// tableOf returns the tunnel or overlay that has a fault, with the faulty setting in it even if that was not written.
func (f File) tableOf(doc *document, fault *tunnel.ConfigError) *table {
	if fault.Overlay >= 0 {
		return doc.overlays[fault.Overlay] // Its defaults are never at fault.
	}
	t := doc.tunnels[fault.Tunnel]
	if _, written := t.settings[fault.Key]; !written {
		t.settings[fault.Key] = setting{at: t.at, value: f.entry(fault.Tunnel).value(fault.Key), isDefault: true}
	}
	return t
}

func (f File) entry(i int) *entry {
	return &entry{f.Endpoint.Tunnels[i], f.keyFiles[i]}
}

// String gives the settings of a loaded File as TOML, in one order and spelling, so that
// files that mean the same print the same. It holds no secret.
func (f File) String() string {
	var b strings.Builder
	writeKeys(&b, "[daemon]", daemonKeys, &f)
	writeKeys(&b, "\n[zero_checksum]", zeroChecksumKeys, &f)
	for i := range f.keyFiles {
		writeKeys(&b, "\n[[tunnel]]", tunnelKeys, f.entry(i))
		writeFingerprints(&b, f.Endpoint.Tunnels[i].Keys)
	}
	for i := range f.Endpoint.Overlays {
		writeKeys(&b, "\n[[overlay]]", overlayKeys, &f.Endpoint.Overlays[i])
	}
	if len(f.keyFiles) == 0 && len(f.Endpoint.Overlays) == 0 {
		b.WriteString("\n# There is no [[tunnel]], so the daemon would run none.\n")
	}
	return b.String()
}

// writeFingerprints makes a comment, since they are not settings.
func writeFingerprints(b *strings.Builder, keys []tunnel.Key) {
	if len(keys) == 0 {
		return
	}
	b.WriteString("# key fingerprints:")
	for _, key := range keys {
		b.WriteString(" " + key.Fingerprint())
	}
	b.WriteString("\n")
}

func resolve(folder, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(folder, path)
}
