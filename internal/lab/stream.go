package lab

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// patternPeriod is prime, so that misplaced segments do not line up with the pattern.
	patternPeriod = 262139
	streamChunk   = 256 << 10
)

var pattern = sync.OnceValue(func() []byte {
	period := make([]byte, patternPeriod)
	_, _ = rand.NewChaCha8([32]byte{}).Read(period)
	return bytes.Repeat(period, 2+streamChunk/patternPeriod)
})

// patternAt returns the bytes that belong at an offset in every stream.
func patternAt(offset int64, length int) []byte { return pattern()[offset%patternPeriod:][:length] }

// Transfer sends size bytes over TCP to an address of to, and checks every byte that arrives.
// It fails when nothing has moved for Patience.
func Transfer(from, to Node, addr netip.Addr, size int64) error {
	s, err := openStream(from.host(), to.host(), addr, size, 0)
	if err != nil {
		return err
	}
	return s.finish()
}

// Stream is a TCP transfer that runs until it is stopped, with every byte checked.
type Stream struct {
	t                T
	name             string
	sender, receiver *net.TCPConn
	sent, received   atomic.Int64
	stopping         atomic.Bool
	running          sync.WaitGroup
	sendErr, readErr error
}

// StartStream connects to an address of to, and sends bytesPerSecond, or as fast as it can if that is 0.
func StartStream(from, to Node, addr netip.Addr, bytesPerSecond int) *Stream {
	t := from.host().t
	t.Helper()
	s, err := openStream(from.host(), to.host(), addr, math.MaxInt64, bytesPerSecond)
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(s.close)
	return s
}

func openStream(from, to *Host, addr netip.Addr, size int64, rate int) (*Stream, error) {
	s := &Stream{t: from.t, name: fmt.Sprintf("TCP from %s to %v", from.Name, addr)}
	if err := s.connect(from, to, addr); err != nil {
		return nil, fmt.Errorf("%s: %w", s.name, err)
	}
	s.running.Go(func() { s.sendErr = s.send(size, rate) })
	s.running.Go(func() {
		s.readErr = s.receive()
		if s.readErr != nil {
			_ = s.sender.Close()
		}
	})
	return s, nil
}

func (s *Stream) connect(from, to *Host, addr netip.Addr) error {
	var listener *net.TCPListener
	err := to.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp"+family(addr), net.TCPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
		return err
	})
	if err != nil {
		return err
	}
	defer listener.Close()
	err = from.Do(func() error {
		conn, err := net.DialTimeout("tcp", listener.Addr().String(), Patience)
		s.sender, _ = conn.(*net.TCPConn)
		return err
	})
	if err != nil {
		return err
	}
	_ = listener.SetDeadline(time.Now().Add(Patience))
	s.receiver, err = listener.AcceptTCP()
	if err != nil {
		_ = s.sender.Close()
	}
	return err
}

func (s *Stream) send(size int64, rate int) error {
	const pace = 20 * time.Millisecond
	chunk := streamChunk
	if rate > 0 {
		chunk = min(chunk, max(rate/int(time.Second/pace), 1))
	}
	for sent := int64(0); sent < size && !s.stopping.Load(); {
		n, err := s.sender.Write(patternAt(sent, int(min(int64(chunk), size-sent))))
		if err != nil {
			return err
		}
		sent = s.sent.Add(int64(n))
		if rate > 0 {
			time.Sleep(time.Duration(n) * time.Second / time.Duration(rate))
		}
	}
	return s.sender.CloseWrite()
}

// ErrCorrupt says that TCP delivered a byte other than the one sent.
var ErrCorrupt = errors.New("corrupt data was delivered")

func (s *Stream) receive() error {
	buffer := make([]byte, streamChunk)
	for offset := int64(0); ; {
		n, err := s.receiver.Read(buffer)
		if !bytes.Equal(buffer[:n], patternAt(offset, n)) {
			return fmt.Errorf("%w between bytes %d and %d", ErrCorrupt, offset, offset+int64(n))
		}
		offset = s.received.Add(int64(n))
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// Received returns the number of correct bytes that have arrived.
func (s *Stream) Received() int64 { return s.received.Load() }

// WaitMoving waits until 64 KiB more have arrived, and returns how long that took.
func (s *Stream) WaitMoving(limit time.Duration) time.Duration {
	s.t.Helper()
	goal := s.Received() + 64<<10
	return Wait(s.t, limit, s.name+" to move", func() bool { return s.Received() >= goal })
}

// Stop ends the stream, and returns an error unless all that was sent arrives intact.
func (s *Stream) Stop() error {
	s.stopping.Store(true)
	return s.finish()
}

func (s *Stream) finish() error {
	defer s.close()
	done := make(chan struct{})
	go func() {
		s.running.Wait()
		close(done)
	}()
	for before := int64(-1); s.Received() > before; {
		before = s.Received()
		select {
		case <-done:
			if err := errors.Join(s.readErr, s.sendErr); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
			if s.Received() != s.sent.Load() {
				return fmt.Errorf("%s: %d of %d bytes arrived", s.name, s.Received(), s.sent.Load())
			}
			return nil
		case <-time.After(Patience):
		}
	}
	return fmt.Errorf("%s: stalled after %d bytes", s.name, s.Received())
}

func (s *Stream) close() {
	for _, conn := range []*net.TCPConn{s.sender, s.receiver} {
		_ = conn.SetLinger(0) // An orphan that retransmits would keep its namespace alive.
		_ = conn.Close()
	}
	s.running.Wait()
}
