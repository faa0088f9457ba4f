package tunnel

import "time"

// maxNesting is how many of our own tunnels an outer packet may pass through.
const maxNesting = 4

// markLoops finds the tunnels whose outer packets never get out of our own devices.
// Each lap would add headers, and fragmentation would multiply the packets without end.
func (e *Endpoint) markLoops() {
	byLink := make(map[int]*tunnel, len(e.tunnels))
	for _, t := range e.tunnels {
		if t.device != nil {
			byLink[t.device.Index()] = t
		}
	}
	for _, t := range e.tunnels {
		carrier := t
		for depth := 0; carrier != nil && depth <= maxNesting; depth++ {
			carrier = byLink[carrier.spot.via]
		}
		if looping := carrier != nil; t.looping.Swap(looping) != looping && looping {
			t.warnLoop(time.Now())
		}
	}
}
