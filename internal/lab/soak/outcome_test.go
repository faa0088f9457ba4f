package main

import "testing"

func TestGrowthTellsALeakFromWarmingUpAndNoise(t *testing.T) {
	for name, test := range map[string]struct {
		at    func(step float64) footprint
		leaks bool
	}{
		"level":             {func(float64) footprint { return footprint{20, 30, 40} }, false},
		"warming up":        {func(step float64) footprint { return footprint{min(step, 20), min(step, 10), 40} }, false},
		"a late spike":      {func(step float64) footprint { return footprint{20, 30 + 50*max(step-98, 0), 40} }, false},
		"memory leak":       {func(step float64) footprint { return footprint{20 + step/10, 30, 40} }, true},
		"goroutine leak":    {func(step float64) footprint { return footprint{20, 30 + step/20, 40} }, true},
		"a descriptor leak": {func(step float64) footprint { return footprint{20, 30, 40 + step/40} }, true},
	} {
		var o outcome
		for step := range 100 {
			o.footprints = append(o.footprints, test.at(float64(step)))
		}
		if err := o.growth(); (err != nil) != test.leaks {
			t.Errorf("%s: the verdict is %v", name, err)
		}
	}
}
