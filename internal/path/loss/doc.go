// Package loss measures one direction of a path from the running counts at its two ends, as RFC 6374 does.
//
// A control message notes how many data packets were sent before it, and how many had arrived when
// it did. The difference, the deficit, is all the loss so far, give or take the packets that the message
// overtook or was overtaken by. The median of three readings removes most of those:
//
//	sent      100  200  300  400  500  600
//	arrived   100  193  300  370  440  510
//	deficit     0    7    0   30   60   90
//	settled          0    7   30   60
//
// While data flows, the ends exchange their packet counts: once a second for a trickle, and more often as the rate rises. A
// train counts as its segments. Each path has counters of its own, so that its loss is measured by its own packets.
package loss
