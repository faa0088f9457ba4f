package store

import (
	"encoding/binary"
	"hash/crc32"
	"testing"

	"golang.org/x/sys/unix"
)

func TestWriteThatIsCutShortLeavesTheContentBefore(t *testing.T) {
	var s Store
	f, err := s.NewFile(Record, []byte("first"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	for _, content := range []string{"second", "third"} {
		if err := f.Write([]byte(content)); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := f.Read(); string(got) != "third" {
		t.Fatalf("read %q, %v", got, err)
	}

	_, _ = unix.Pwrite(f.fd, []byte("?"), firstPlace+placeLen+headerLen+3)

	if got, err := f.Read(); string(got) != "second" {
		t.Errorf("read %q, %v", got, err)
	}
}

// These bytes and names are what the first release to keep a store writes. They must never change.
func TestReleasedLayout(t *testing.T) {
	var s Store
	f, err := s.NewFile(Record, []byte("{}"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	got := make([]byte, 18)
	if _, _ = unix.Pread(f.fd, got, 8+16+64<<20); string(got[4:]) != "\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x02{}" ||
		binary.BigEndian.Uint32(got) != crc32.ChecksumIEEE(got[4:]) || f.CountAttempt() != 0 || f.CountAttempt() != 1 {
		t.Errorf("the file holds %x", got)
	}
	kinds := Device + Socket + Egress + Ingress + EngineLink + Map + Namespace + Record + HashKey
	if it := (Item{Name: s.Keep(Egress.With(37), 0)}); it.Name != "o11.2" || it.Detail() != 37 || kinds != "tuoiemnrk" {
		t.Errorf("the name %s, and the kinds %s", it.Name, kinds)
	}
}
