package store

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/klauspost/crc32"
	"golang.org/x/sys/unix"
)

// A File starts with one byte, which counts the daemons that have begun to adopt it. Then come two places for
// its content, which are written by turns, so that a crash leaves one whole. Each has this header, big-endian:
//
//	4 bytes   the CRC-32 of all that follows
//	8 bytes   a serial number; the higher is the newer
//	4 bytes   the length of the content
const (
	headerLen  = 16
	maxContent = 64 << 20
	// The gap between the places takes no memory.
	firstPlace = 8
	placeLen   = headerLen + maxContent
)

// File is a file in memory whose content is replaced whole or not at all. It is for one goroutine at a time.
type File struct {
	store  *Store
	name   string
	fd     int
	serial uint64
}

// NewFile keeps a File with some content. It is newer than any that was inherited.
func (s *Store) NewFile(kind Kind, content []byte) (*File, error) {
	fd, err := unix.MemfdCreate("udptund", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make a file in memory: %w", err)
	}
	f := &File{store: s, fd: fd}
	if old := s.InheritedFile(kind); old != nil {
		f.serial = old.serial
	}
	if err := f.Write(content); err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	f.name = s.Keep(kind, fd)
	return f, nil
}

// InheritedFile returns the newest unclaimed File of a kind, or nil. It still belongs to the Store.
func (s *Store) InheritedFile(kind Kind) (newest *File) {
	for _, it := range s.Inherited(kind) {
		f := &File{fd: it.FDs[0]}
		if _, err := unix.FcntlInt(uintptr(f.fd), unix.F_GET_SEALS, 0); err != nil {
			f.fd = -1 // It is not in memory, so must be neither read nor written.
		}
		_, _ = f.Read() // sets f.serial
		if newest == nil || f.serial > newest.serial {
			newest = f
		}
	}
	return newest
}

// Write replaces the content.
func (f *File) Write(content []byte) error {
	if len(content) > maxContent {
		return unix.EFBIG
	}
	header := binary.BigEndian.AppendUint64(make([]byte, 4, headerLen), f.serial+1)
	header = binary.BigEndian.AppendUint32(header, uint32(len(content)))
	binary.BigEndian.PutUint32(header, crc32.Update(crc32.ChecksumIEEE(header[4:]), crc32.IEEETable, content))
	offset := firstPlace + int64((f.serial+1)%2)*placeLen
	if n, err := unix.Pwritev(f.fd, [][]byte{header, content}, offset); n != headerLen+len(content) {
		return fmt.Errorf("write a file in memory: %w", cmp.Or[error](err, unix.ENOSPC))
	}
	f.serial++
	return nil
}

// Read returns the newest content that is whole.
func (f *File) Read() (content []byte, err error) {
	f.serial = 0
	err = errors.New("it is damaged: no copy of it is whole")
	for _, at := range []int64{firstPlace, firstPlace + placeLen} {
		b := make([]byte, headerLen)
		if n, _ := unix.Pread(f.fd, b, at); n != headerLen || binary.BigEndian.Uint32(b[12:]) > maxContent {
			continue
		}
		b = make([]byte, headerLen+binary.BigEndian.Uint32(b[12:]))
		n, _ := unix.Pread(f.fd, b, at)
		serial := binary.BigEndian.Uint64(b[4:])
		whole := n == len(b) && crc32.ChecksumIEEE(b[4:]) == binary.BigEndian.Uint32(b)
		if whole && serial > f.serial {
			content = b[headerLen:]
			f.serial = serial
			err = nil
		}
	}
	return content, err
}

// CountAttempt notes that a daemon begins to adopt the File, and returns how many have done so before.
func (f *File) CountAttempt() int {
	count := make([]byte, 1)
	_, _ = unix.Pread(f.fd, count, 0)
	_, _ = unix.Pwrite(f.fd, []byte{count[0] + 1}, 0)
	return int(count[0])
}

// Close closes a File that NewFile made. f may be nil.
func (f *File) Close() {
	if f != nil {
		f.store.Drop(f.name)
		_ = unix.Close(f.fd)
	}
}
