package explain

import "fmt"

// The causes of changes that need no figures.
const (
	StepsLifted    = "data is no longer lost when it is sent the usual way"
	EnteredKernel  = "data moved to the kernel path"
	OffKernelPath  = "without the kernel path, calculated checksums are faster than zero"
	SocketByConfig = "the configuration moved data to the socket path"
)

// LeftKernel is the cause of a move to the socket path that the configuration did not ask for.
func LeftKernel(obstacle error) string { return "data left the kernel path: " + obstacle.Error() }

// PathMTUChanged is the cause of a change that follows from the path's MTU.
func PathMTUChanged(from, to int) string {
	return fmt.Sprintf("the path MTU went from %d to %d", from, to)
}

// MTUChanged is the cause of a change in the device's MTU alone.
func MTUChanged(from, to int) string {
	return fmt.Sprintf("the MTU went from %d to %d, with the settings, the bridge or the peer's path", from, to)
}
