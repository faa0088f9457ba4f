// Package daemon runs an endpoint as a service: it joins the configuration
// file, the control socket, logs, metrics and the service manager.
//
// # When adoption fails
//
// A start is never worse for what it inherits. The daemon logs what it cannot use, and makes that part afresh:
//
//   - A record of its state that is damaged, or from a later version: devices and sockets are kept. Tunnels are down until
//     they are answered, as at any start.
//   - A descriptor that is not what its name says: that device, port or eBPF link is made anew.
//   - State that two daemons have died while adopting: all of it is discarded.
//
// # Under systemd
//
// The oldest systemd that works is 246, which added FDPOLL=0. Without that, systemd drops a stored socket that has an
// ICMPv6 error queued.
//
// The timeouts are extended for as long as a start, a reload or a stop keeps opening or closing descriptors. The watchdog
// is fed only after the tunnels have reported their status.
package daemon
