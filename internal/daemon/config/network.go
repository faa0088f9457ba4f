package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/internal/wire/packet"
	"github.com/udptund/udptund/tunnel"
)

func unbracket(s string) string {
	if strings.HasPrefix(s, "[") && strings.HasSuffix(s, "]") {
		return s[1 : len(s)-1]
	}
	return s
}

func address(value any) (netip.Addr, error) {
	s, _ := text(value)
	addr, err := netip.ParseAddr(unbracket(s))
	if err != nil {
		return netip.Addr{}, errors.New(`is not an IP address; give one with no port or prefix length, such as "2001:db8::1"`)
	}
	return addr, nil
}

// remote only settles the spelling; tunnel.Config.Validate judges the rest.
func remote(value any) (string, error) {
	if addr, err := address(value); err == nil {
		return addr.String(), nil
	}
	s, err := text(value)
	if withPort, notThat := netip.ParseAddrPort(s); notThat == nil {
		return withPort.String(), nil
	}
	return strings.ToLower(s), err
}

// texts reads one value, or a list that is not empty.
func texts(value any, read func(any) (string, error)) (list []string, err error) {
	if len(items(value)) == 0 {
		return nil, errors.New("is an empty list; give at least one value, or remove the line")
	}
	for _, item := range items(value) {
		s, err := read(item)
		if _, isList := value.([]any); err != nil && isList {
			return nil, fmt.Errorf("holds %s, which %w", shorten(literal(item)), err)
		} else if err != nil {
			return nil, err
		}
		list = append(list, s)
	}
	return list, nil
}

func readRemote(e *entry, value any) error {
	list, err := texts(value, remote)
	if len(list) == 1 {
		e.Remote = list[0]
	} else {
		e.Remotes = list
	}
	return err
}

func showRemote(e *entry) any {
	switch {
	case len(e.Remotes) > 0:
		return e.Remotes
	case e.Remote == "" && e.Roaming:
		return nil
	}
	return e.Remote
}

func readLocal(e *entry, value any) (err error) {
	e.Locals, err = texts(value, func(item any) (string, error) {
		if addr, err := address(item); err == nil {
			return addr.String(), nil
		}
		return text(item) // a link's name, which tunnel.Config.Validate judges
	})
	if len(e.Locals) == 1 {
		if addr, err := netip.ParseAddr(e.Locals[0]); err == nil {
			e.Local = addr
			e.Locals = nil
		}
	}
	return err
}

func showLocal(e *entry) any {
	switch {
	case len(e.Locals) > 1:
		return e.Locals
	case len(e.Locals) == 1:
		return e.Locals[0]
	case e.Local.IsValid():
		return e.Local
	}
	return nil
}

func prefixOf(value any) (netip.Prefix, error) {
	s, _ := text(value)
	host, length, _ := strings.Cut(unbracket(s), "/")
	return netip.ParsePrefix(unbracket(host) + "/" + length)
}

func prefixList(value any) ([]netip.Prefix, error) {
	var prefixes []netip.Prefix
	for _, item := range items(value) {
		prefix, err := prefixOf(item)
		if err != nil {
			return nil, fmt.Errorf(`holds %s, which is not an address with a prefix length; write each like "10.77.0.1/24" or "fd77::1/64"`,
				shorten(literal(item)))
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

// peerList takes a bare address as the prefix of that address alone.
func peerList(value any) ([]netip.Prefix, error) {
	var prefixes []netip.Prefix
	for _, item := range items(value) {
		if s, _ := text(item); strings.Contains(s, "%") {
			return nil, fmt.Errorf("holds %s, which names a link; an overlay needs global or unique local addresses", shorten(literal(item)))
		}
		if addr, err := address(item); err == nil {
			prefixes = append(prefixes, netip.PrefixFrom(addr, addr.BitLen()))
			continue
		}
		prefix, err := prefixOf(item)
		if err != nil {
			return nil, fmt.Errorf(`holds %s, which is neither a prefix nor an address; write each like "2001:db8:100::/48" or "2001:db8::1"`,
				shorten(literal(item)))
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, nil
}

func listenAddress(value any) (string, error) {
	s, err := text(value)
	if err == nil && s == "" {
		return "", nil
	}
	host, portText, _ := net.SplitHostPort(s)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	validPort := portErr == nil && port != 0
	validHost := true
	if addr, err := netip.ParseAddr(host); err == nil {
		host = addr.String()
	} else {
		host = strings.ToLower(host)
		validHost = strings.Trim(host, "abcdefghijklmnopqrstuvwxyz0123456789.-_") == ""
	}
	if !validPort || !validHost || printable.String(host) != host {
		return "", errors.New(`is not an address and a port; write it like "[::1]:9681", or ":9681" for every address`)
	}
	return net.JoinHostPort(host, strconv.FormatUint(port, 10)), nil
}

func portRange(value any) (tunnel.PortRange, error) {
	first := value
	last := value
	if s, ok := value.(string); ok {
		if low, high, isRange := strings.Cut(s, "-"); isRange {
			first = low
			last = high
		}
	}
	port := number[uint16](1, math.MaxUint16)
	low, lowErr := port(first)
	high, highErr := port(last)
	if lowErr != nil || highErr != nil || high < low {
		return tunnel.PortRange{}, errors.New(`is not a port or a range; use 1 to 65535, or low to high as in "7000-7009"`)
	}
	return tunnel.PortRange{First: low, Last: high}, nil
}

func readSourcePorts(e *entry, value any) (err error) {
	if word, err := choice("auto", "fixed")(value); err == nil {
		e.FixedSourcePort = word == "fixed"
		return nil
	}
	e.SourcePorts, err = portRange(value)
	if err != nil {
		return fmt.Errorf(`%w, or "auto" or "fixed"`, err)
	}
	return nil
}

func showSourcePorts(e *entry) any {
	switch {
	case e.FixedSourcePort:
		return "fixed"
	case e.SourcePorts == tunnel.PortRange{}:
		return "auto"
	}
	return e.SourcePorts
}

func readDSCP(e *entry, value any) error {
	if word, _ := text(value); strings.EqualFold(word, "inherit") {
		return nil
	}
	n, err := integer(value)
	if err != nil || n < 0 || n >= packet.CodePoints {
		return errors.New(`is not a code point; use a number from 0 to 63, or "inherit"`)
	}
	e.FixedDSCP = true
	e.DSCP = uint8(n)
	return nil
}

func showDSCP(e *entry) any {
	if !e.FixedDSCP {
		return "inherit"
	}
	return int(e.DSCP)
}

// ParsePortRange reads "6081" or "7000-7009".
func ParsePortRange(s string) (tunnel.PortRange, error) {
	r, err := portRange(s)
	if err != nil {
		return r, fmt.Errorf("%q %w", s, err)
	}
	return r, nil
}

// portList sorts and merges the ranges.
func portList(value any) ([]tunnel.PortRange, error) {
	var ranges, merged []tunnel.PortRange
	for _, item := range items(value) {
		r, err := portRange(item)
		if err != nil {
			return nil, fmt.Errorf("holds %s, which %w", shorten(literal(item)), err)
		}
		ranges = append(ranges, r)
	}
	slices.SortFunc(ranges, func(a, b tunnel.PortRange) int { return cmp.Compare(a.First, b.First) })
	for _, r := range ranges {
		if last := len(merged) - 1; last >= 0 && r.First-1 <= merged[last].Last {
			merged[last].Last = max(merged[last].Last, r.Last)
		} else {
			merged = append(merged, r)
		}
	}
	return merged, nil
}
