package drop

import "testing"

func TestEveryDropCauseHasItsOwnName(t *testing.T) {
	var drops Counts
	for cause := range Causes {
		drops.Count(cause)
	}
	if named := drops.Named(nil); len(named) != int(Causes) || named[""] != 0 {
		t.Errorf("names: %v", named)
	}
}
