package record_test

import (
	"encoding/json"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/udptund/udptund/internal/wire/record"
)

// The file has every field, as the first release to write records does. It must never change.
func TestFormat1IsReadWholeAndWrittenAlike(t *testing.T) {
	released, err := os.ReadFile("testdata/format1.json")
	if err != nil {
		t.Fatal(err)
	}
	r, err := record.Decode(released)
	if err != nil || r.Paths[0].Check() != nil {
		t.Fatal(err, r)
	}
	again, err := r.Encode()
	var want, got any
	if err != nil || json.Unmarshal(released, &want) != nil || json.Unmarshal(again, &got) != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%v: it was written as %s", err, again)
	}
}

func TestOtherRecordsAreRefusedWithTheReason(t *testing.T) {
	for text, want := range map[string]string{
		``: "damaged", `{}`: "no format", `{"version": 1, "paths": 3}`: "damaged", `{"version": 2, "paths": 3}`: "later version",
	} {
		if _, err := record.Decode([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
	if _, err := record.Decode([]byte(`{"version": 1, "added_later": true}`)); err != nil {
		t.Error(err)
	}
}

func FuzzDecode(f *testing.F) {
	released, _ := os.ReadFile("testdata/format1.json")
	f.Add(released)
	f.Fuzz(func(t *testing.T, b []byte) {
		r, _ := record.Decode(b)
		for _, p := range r.Paths {
			if p.Check() == nil && (p.MTU < 1280 || len(p.SourcePorts) == 0) {
				t.Errorf("%+v passed", p)
			}
		}
	})
}
