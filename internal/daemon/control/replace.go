package control

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/internal/host/store"
	"github.com/udptund/udptund/internal/host/udpport"
)

// Predecessor is a running daemon that has offered its descriptors.
type Predecessor struct {
	Items []store.Item
	// Listener is its control socket. Closing it removes the file only after Stop.
	Listener *net.UnixListener
	conn     *net.UnixConn
}

// Replace asks the running daemon for its descriptors. It returns nil if none runs.
// That daemon goes on as it is, until Stop is called.
func (c Client) Replace(ctx context.Context) (*Predecessor, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ECONNREFUSED) {
		return nil, nil
	} else if err != nil {
		return nil, c.explain(err, 0)
	}
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	p := &Predecessor{conn: conn.(*net.UnixConn)}
	_ = conn.SetDeadline(time.Now().Add(reloadTimeout)) // It finishes a reload first.
	if err := p.receive(); err != nil {
		for _, it := range p.Items {
			it.Close()
		}
		p.Close()
		return nil, fmt.Errorf("the daemon on %s was not replaced, and runs as before: %w", c.Socket, err)
	}
	return p, nil
}

func (p *Predecessor) receive() error {
	var reply response[offer]
	text, _ := json.Marshal(request{Command: commandHandOver}) // With a newline, that might be taken for our next byte.
	if _, err := p.conn.Write(text); err != nil {
		return err
	}
	line, err := bufio.NewReader(p.conn).ReadBytes('\n')
	if err == nil {
		err = json.Unmarshal(line, &reply)
	}
	switch {
	case err != nil:
		return err
	case strings.Contains(reply.Error, "does not know the command"):
		return errors.New("it is too old to hand over; stop it, and then start this one")
	case reply.Error != "":
		return errors.New(reply.Error)
	case reply.Result.Namespace != namespaceInode():
		return errors.New("it is in another network namespace")
	}
	if _, err := p.conn.Write([]byte{0}); err != nil {
		return err
	}
	for names := reply.Result.Names; len(names) > 0; {
		fds, err := p.receiveRights()
		if err != nil {
			return err
		}
		for _, fd := range fds[:min(len(fds), len(names))] {
			p.Items = append(p.Items, store.Item{Name: names[0], FDs: []int{fd}})
			names = names[1:]
		}
	}
	if err := udpport.CheckOwners(p.Items); err != nil {
		return err
	}
	return p.takeListener()
}

func (p *Predecessor) receiveRights() ([]int, error) {
	control := make([]byte, unix.CmsgSpace(4*maxRights))
	_, n, flags, _, err := p.conn.ReadMsgUnix(make([]byte, 1), control)
	if errors.Is(err, io.EOF) {
		return nil, errors.New("it stopped passing its descriptors; its log says why")
	}
	if err != nil {
		return nil, err
	}
	messages, err := unix.ParseSocketControlMessage(control[:n])
	if err != nil || len(messages) != 1 || flags&unix.MSG_CTRUNC != 0 {
		return nil, errors.New("its descriptors did not all arrive; if there are too many, raise the limit (ulimit -Hn)")
	}
	return unix.ParseUnixRights(&messages[0])
}

func (p *Predecessor) takeListener() error {
	i := slices.IndexFunc(p.Items, func(it store.Item) bool { return it.Name == listenerName })
	if i < 0 {
		return errors.New("it did not pass its control socket")
	}
	file := os.NewFile(uintptr(p.Items[i].FDs[0]), "control socket")
	defer file.Close()
	p.Items = slices.Delete(p.Items, i, i+1)
	listener, err := net.FileListener(file)
	p.Listener, _ = listener.(*net.UnixListener)
	if p.Listener == nil {
		return fmt.Errorf("what it passed for its control socket is none: %w", err)
	}
	return nil
}

// Stop has the daemon exit, and returns once it reads no more packets.
func (p *Predecessor) Stop() error {
	p.Listener.SetUnlinkOnClose(true)
	_ = p.conn.SetDeadline(time.Now().Add(transferTimeout))
	if _, err := p.conn.Write([]byte{0}); err != nil {
		return err
	}
	_, err := io.Copy(io.Discard, p.conn)
	return err
}

// Close leaves the daemon running, unless Stop was called.
func (p *Predecessor) Close() { _ = p.conn.Close() }
