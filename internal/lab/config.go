package lab

import (
	"bytes"

	"github.com/BurntSushi/toml"
)

// Table is one section of a configuration file.
type Table map[string]any

// Config is a daemon's configuration file.
type Config struct {
	Daemon       Table   `toml:"daemon"`
	ZeroChecksum Table   `toml:"zero_checksum"`
	Tunnels      []Table `toml:"tunnel"`
	Overlays     []Table `toml:"overlay,omitempty"`

	// Local is the host that runs the daemon, and Remote the other end.
	Local  *Host `toml:"-"`
	Remote *Host `toml:"-"`
	// Binary is the udptund program. It starts as the Network's.
	Binary string `toml:"-"`
	// Wrapper goes before the daemon's command line.
	Wrapper []string `toml:"-"`
	// Managed runs the daemon under a Manager.
	Managed bool `toml:"-"`
}

// Option edits a Config. The Config starts with one TUN tunnel, named Device, that leads to the
// other end and has the host's inner addresses. Zero checksums are off.
type Option func(*Config)

// Set gives a key a value in every tunnel defined so far. A nil value removes the key.
func Set(key string, value any) Option {
	return func(c *Config) {
		for _, tunnel := range c.Tunnels {
			tunnel.set(key, value)
		}
	}
}

// SetDaemon sets a key of [daemon].
func SetDaemon(key string, value any) Option { return func(c *Config) { c.Daemon.set(key, value) } }

// SetZero sets a key of [zero_checksum].
func SetZero(key string, value any) Option { return func(c *Config) { c.ZeroChecksum.set(key, value) } }

// ZeroOn lists ports for both sending and receiving zero checksums.
func ZeroOn(ports ...any) Option {
	return Options(SetZero("send_ports", ports), SetZero("receive_ports", ports))
}

// AddTunnel adds a tunnel, which leads to the other end unless it names a remote.
func AddTunnel(keys Table) Option {
	return func(c *Config) {
		tunnel := Table{"remote": c.Remote.Addr.String()}
		for key, value := range keys {
			tunnel.set(key, value)
		}
		c.Tunnels = append(c.Tunnels, tunnel)
	}
}

// Wrap starts the daemon through a program that ends by executing it, such as env or setpriv.
func Wrap(command ...string) Option { return func(c *Config) { c.Wrapper = command } }

// Binary runs another build of udptund, from the next start on.
func Binary(path string) Option { return func(c *Config) { c.Binary = path } }

// Only applies options at one end, and leaves the other alone.
func Only(end Node, options ...Option) Option {
	return func(c *Config) {
		if c.Local == end.host() {
			Options(options...)(c)
		}
	}
}

// Options joins several options into one.
func Options(options ...Option) Option {
	return func(c *Config) {
		for _, option := range options {
			option(c)
		}
	}
}

func (t Table) set(key string, value any) {
	t[key] = value
	if value == nil {
		delete(t, key)
	}
}

func (c *Config) encode() (string, error) {
	var text bytes.Buffer
	encoder := toml.NewEncoder(&text)
	encoder.Indent = ""
	err := encoder.Encode(c)
	return text.String(), err
}
