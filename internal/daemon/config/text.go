package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// readRegularFile never waits on a pipe or opens a device. Its errors continue a
// sentence that starts with the file.
func readRegularFile(path string, limit int64) ([]byte, error) {
	tooLarge := fmt.Errorf("is larger than %s; check that it is the right file", sizeText(limit))
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, explainUnreadable(err)
	case info.IsDir():
		return nil, errors.New("is a folder; name a file in it")
	case !info.Mode().IsRegular():
		return nil, errors.New("is a pipe, socket or device; name a regular file, which a reload can read again")
	case info.Size() > limit:
		return nil, tooLarge
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, explainUnreadable(err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return nil, explainUnreadable(err)
	}
	if int64(len(data)) > limit {
		return nil, tooLarge
	}
	return data, nil
}

func sizeText(size int64) string {
	if size >= 1<<20 {
		return fmt.Sprintf("%d MiB", size>>20)
	}
	return fmt.Sprintf("%d KiB", size>>10)
}

func explainUnreadable(err error) error {
	var pathErr *fs.PathError
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errors.New("does not exist; create it, or correct the path")
	case errors.Is(err, fs.ErrPermission):
		return errors.New("may not be read by this user; run as its owner, or change its permissions")
	case errors.As(err, &pathErr):
		err = pathErr.Err
	}
	return fmt.Errorf("cannot be read: %w", err)
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// decodeText returns text with no byte-order mark and with Unix line ends. Bytes of a
// legacy code page stay as they are: they do no harm in a comment, and are refused elsewhere.
func decodeText(data []byte) string {
	if wide := wideEncoding(data); wide != nil {
		if decoded, err := wide.NewDecoder().Bytes(data); err == nil {
			data = decoded
		}
	}
	return lineEnds.Replace(strings.TrimLeft(string(data), "\uFEFF"))
}

// wideEncoding knows UTF-16 without a mark by its zero byte: a file starts with an ASCII character.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(data) > 1 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(data) > 1 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
