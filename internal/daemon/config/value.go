package config

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/daemon/printable"
	"github.com/udptund/udptund/tunnel"
)

// The functions here and in network.go each read one kind of value. Their errors continue
// a sentence that starts with the key and its value.

func text(value any) (string, error) {
	s, ok := value.(string)
	if !ok {
		return "", errors.New("is not text; write one value in double quotes")
	}
	return strings.TrimSpace(s), nil
}

// prose makes a no-break space a plain one, since status would show it as an escape.
func prose(value any) (string, error) {
	s, err := text(value)
	return strings.ReplaceAll(s, "\u00a0", " "), err
}

func filePath(value any) (string, error) {
	s, err := text(value)
	if err == nil && (s == "" || printable.String(s) != s) {
		return "", errors.New("is not a usable path; name a file, with no control characters, or remove the line")
	}
	return s, err
}

func checkSocketPath(path string) error {
	if limit := len(unix.RawSockaddrUnix{}.Path) - 1; len(path) > limit {
		return fmt.Errorf("makes a path of %d bytes; a socket's has at most %d", len(path), limit)
	}
	if strings.HasPrefix(path, "@") {
		return errors.New("is an abstract socket, which every user could reach; give a path")
	}
	return nil
}

func choice[T ~string](allowed ...T) func(any) (T, error) {
	words := make([]string, len(allowed))
	for i, word := range allowed {
		words[i] = string(word)
	}
	return func(value any) (T, error) {
		word, _ := text(value)
		word = strings.ToLower(word)
		if slices.Contains(words, word) {
			return T(word), nil
		}
		last := len(words) - 1
		return "", fmt.Errorf(`is not known; use "%s" or "%s"`, strings.Join(words[:last], `", "`), words[last])
	}
}

func boolean(value any) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(fmt.Sprint(value))) {
	case "true":
		return true, nil
	case "false":
		return false, nil
	}
	return false, errors.New("is not known; use true or false")
}

// integer takes a number with or without quotes. A leading zero does not mean octal.
func integer(value any) (int64, error) {
	if n, ok := value.(int64); ok {
		return n, nil
	}
	digits, _ := text(value)
	base := 10
	if hex, ok := strings.CutPrefix(strings.ToLower(digits), "0x"); ok {
		digits = hex
		base = 16
	}
	n, err := strconv.ParseInt(strings.ReplaceAll(digits, "_", ""), base, 64)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0, errors.New("is not a whole number; write digits alone, with no point, comma or unit")
	}
	return n, nil
}

func number[T int | uint16 | uint32](lowest, highest int64) func(any) (T, error) {
	return func(value any) (T, error) {
		n, err := integer(value)
		if err == nil && (n < lowest || n > highest) {
			return 0, fmt.Errorf("is out of range; use %d to %d", lowest, highest)
		}
		return T(n), err
	}
}

// mtu leaves the range to tunnel.Config.Validate, but keeps 0 from passing as "not set".
func mtu(value any) (int, error) {
	n, err := integer(value)
	return int(min(max(n, 1), math.MaxInt32)), err
}

func duration(value any) (time.Duration, error) {
	s, _ := text(value)
	d, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(s, " ", "")))
	if err != nil {
		return 0, errors.New(`is not a duration; write a number and its unit in quotes, such as "1s" or "250ms"`)
	}
	return d, nil
}

// items lets one value stand for a list of one.
func items(value any) []any {
	if list, ok := value.([]any); ok {
		return list
	}
	return []any{value}
}

// literal writes a value as TOML.
func literal(value any) string {
	switch v := value.(type) {
	case tunnel.PortRange:
		if v.First == v.Last {
			return v.String()
		}
	case map[string]any:
		return "{...}"
	case float64:
		if v == math.Trunc(v) {
			return strconv.FormatFloat(v, 'f', 1, 64)
		}
	}
	v := reflect.ValueOf(value)
	if _, hasText := value.(fmt.Stringer); hasText || v.Kind() == reflect.String {
		return strconv.Quote(fmt.Sprint(value))
	}
	if v.Kind() != reflect.Slice {
		return fmt.Sprint(value)
	}
	parts := make([]string, v.Len())
	for i := range parts {
		parts[i] = literal(v.Index(i).Interface())
	}
	return "[" + strings.Join(parts, ", ") + "]"
}
