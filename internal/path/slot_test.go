package path

import (
	"testing"
	"time"
)

func TestPathsTakeTurnsToValidate(t *testing.T) {
	slots, now := make(Slots, 1), time.Now()
	quick, slow, last := validationSlot{slots: slots}, validationSlot{slots: slots}, validationSlot{slots: slots}
	if quick.follow(now, true, 0) || !slow.follow(now, true, 0) {
		t.Fatal("one slot should admit one path")
	}
	quick.follow(now, false, 0)
	if slow.follow(now, true, 0) || !last.follow(now, true, 0) {
		t.Fatal("a path that is done should hand its slot on")
	}
	now = now.Add(2 * minSlotTime)
	if slow.follow(now, true, 0) || last.follow(now, true, 0) {
		t.Fatal("a slow path should go on, and hand its slot on too")
	}
	if !quick.follow(now, true, 0) {
		t.Error("a path that validates again should wait again")
	}
}
