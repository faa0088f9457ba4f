// Package stepdown finds out why data is lost, and sends it in a plainer way if that cures the loss.
//
// Say that a firewall mark steers a path's packets, which the kernel path bypasses, under 1,000 packets a second:
//
//	  0 ms  Data is lost. The counts show it, and come ten times a second.
//	300 ms  Two intervals have lost it all, so probes of the data's       examine.go
//	        size and checksum go out.
//	500 ms  They pass, so the way of sending is at fault.                 remedy.go
//	        A trial takes the first step: it leaves the kernel path.      trial.go
//	800 ms  The data arrives, so the step is kept.
//	   5 s  The kernel path gets 50 ms of data, and loses it. The next    retry.go
//	        retry is twice as far off.
//
// If probes are lost alike, or wait in a full queue, or the peer dropped the data itself, no step can help,
// and the Verdict only names the cause. While flows are being rerouted, loss is not held against anything.
//
// It has no socket, goroutine or clock.
//
// # Trying a step
//
// Probes of the lost packets' size and checksum go out first. Only if they fare clearly better than the data are steps
// tried, each by a sequential test on the counts. If only part of the data was lost, a step that seems to cure it is
// lifted, to see the loss return. That is done three times if the path loses probes too, since a burst of loss ends by
// itself. A step must also raise the goodput, so that one which merely sends less into a bottleneck is not kept.
//
// A code point that is not answered is compared with unmarked probes before it is called dropped.
//
// The faster way is tried again with 50 ms of data, first after 4 s, and then ever more rarely, down to every 45 s.
package stepdown
