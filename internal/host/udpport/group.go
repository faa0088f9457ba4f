package udpport

// Group is the ports of one local address that a path sends from, by number. It is never changed.
type Group map[uint16]*Port
