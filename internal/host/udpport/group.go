package udpport

// Group is the ports of one local address that a path sends from, by number. It is never changed.
type Group map[uint16]*Port

// Send is Port.SendControl from one of the ports.
func (g Group) Send(sourcePort uint16, to Destination, payload []byte) error {
	_, err := g[sourcePort].SendControl(to, payload)
	return err
}
