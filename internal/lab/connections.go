package lab

import (
	"net"
	"net/netip"
	"time"
)

// Connections are TCP connections through the tunnel that send nothing until told.
type Connections struct {
	host      *Host
	near, far []net.Conn
}

// OpenConnections connects count times to the inner IPv6 address of to.
func OpenConnections(from, to Node, count int) *Connections {
	c := &Connections{host: from.host()}
	server := to.host()
	c.host.t.Helper()
	var listener net.Listener
	server.must("listen", server.Do(func() (err error) {
		listener, err = net.Listen("tcp", netip.AddrPortFrom(server.Inner6, 0).String())
		return err
	}))
	defer listener.Close()
	c.host.t.Cleanup(func() {
		for _, conn := range append(c.near, c.far...) {
			_ = conn.Close()
		}
	})
	for range count {
		c.host.must("connect", c.host.Do(func() error {
			near, err := net.DialTimeout("tcp", listener.Addr().String(), Patience)
			if err != nil {
				return err
			}
			c.near = append(c.near, near)
			far, err := listener.Accept()
			if err == nil {
				c.far = append(c.far, far)
			}
			return err
		}))
	}
	return c
}

// SendByteEach sends one byte on every connection, and returns how long the last took to arrive.
// It returns false if that takes longer than limit.
func (c *Connections) SendByteEach(limit time.Duration) (took time.Duration, arrived bool) {
	c.host.t.Helper()
	start := time.Now()
	b := []byte{1}
	for _, conn := range c.near {
		_, err := conn.Write(b)
		c.host.must("send a byte", err)
	}
	for _, conn := range c.far {
		c.host.must("set a deadline", conn.SetReadDeadline(start.Add(limit)))
		if _, err := conn.Read(b); err != nil {
			return time.Since(start), false
		}
	}
	return time.Since(start), true
}
