package middlebox

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestMergedListAdmitsTheSamePortsAndSurvivesTheKernelsForm(t *testing.T) {
	admits := func(ports []PortRange, port uint16) bool {
		return slices.ContainsFunc(ports, func(r PortRange) bool { return r.First <= port && port <= r.Last })
	}
	// Few distinct bounds make ranges overlap, touch and reach both ends.
	bounds := []uint16{1, 2, 3, 4, 5, 6, 7, 8, 65532, 65533, 65534, 65535}
	random := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		var given []PortRange
		for range random.IntN(5) {
			i := random.IntN(len(bounds))
			given = append(given, PortRange{bounds[i], bounds[min(i+random.IntN(3), len(bounds)-1)]})
		}
		merged, err := merge(given)
		if err != nil {
			t.Fatal(err)
		}
		for _, port := range append(bounds, 0, 9, 65531) {
			if admits(given, port) != admits(merged, port) {
				t.Fatalf("%v became %v, which differs on port %d", given, merged, port)
			}
		}
		elements := toElements(merged)
		slices.Reverse(elements)
		if back := fromElements(elements); !slices.Equal(back, merged) {
			t.Fatalf("%v was read back as %v", merged, back)
		}
	}
}

func TestFaultyListsAreRefused(t *testing.T) {
	var scattered []PortRange
	for port := uint16(2); len(scattered) <= maxRanges; port += 2 {
		scattered = append(scattered, PortRange{port, port})
	}
	for name, ports := range map[string][]PortRange{"port 0": {{0, 5}}, "backwards": {{9, 8}}, "too many": scattered} {
		if _, err := merge(ports); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}
