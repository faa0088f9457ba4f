package explain

import (
	"cmp"
	"fmt"

	"github.com/udptund/udptund/internal/health"
	"github.com/udptund/udptund/internal/path/failover"
)

// PathsChanged is the cause of a change in nothing but a tunnel's list of paths.
const PathsChanged = "the tunnel's paths have changed"

var pathFaults = [...]string{
	failover.Unclean: "it loses many probes",
	failover.Lossy:   "it loses data",
	failover.Stalled: "its answers have stopped",
	failover.Closing: "a reload at one end has removed it",
	failover.Blocked: "its link has lost its carrier, its address or its route",
	failover.Down:    "the peer does not answer on it",
}

// PathFault says what is wrong with one of a tunnel's paths, in a clause. It is empty if nothing is.
func PathFault(f failover.Fault) string { return pathFaults[f] }

// Switched says why a tunnel has left one path for another.
func Switched(from, to string, f failover.Fault) string {
	if f <= failover.Unclean {
		return fmt.Sprintf("switched from %s to %s, which is preferred and healthy", from, to)
	}
	return fmt.Sprintf("switched from %s to %s, because the first failed: %s", from, to, PathFault(f))
}

// PeerMoved is the cause of a roaming tunnel's change of path.
func PeerMoved(from, to string) string {
	return fmt.Sprintf("the peer has moved from %s to %s", from, to)
}

// PathUnusable warns of a path that is not there to fall back on. about names it as configured.
func PathUnusable(about, local, remote, why string) health.Fault {
	return health.Fault{Kind: health.PathUnusable, About: about, Detail: fmt.Sprintf(
		"The path from %s to %s cannot be used: %s. The tunnel works on another.", cmp.Or(local, "this host"), remote, why)}
}

// DuplicatePeer warns that two daemons answer as one roaming peer.
func DuplicatePeer(first, second string) health.Fault {
	return health.Fault{Kind: health.DuplicatePeer, Detail: fmt.Sprintf(
		"Two hosts, at %s and %s, both answer as this tunnel's peer, and only one gets its data. Give each a tunnel with its own vni and key.", first, second)}
}
