package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/udptund/udptund/tunnel"
)

// Client talks to the daemon that listens on Socket.
type Client struct{ Socket string }

// Status fetches the daemon's status.
func (c Client) Status(ctx context.Context, query Query) (Status, error) {
	return call[Status](ctx, c, request{commandStatus, query}, statusTimeout)
}

// DryRun asks what Reload would do.
func (c Client) DryRun(ctx context.Context) (Changes, error) {
	return call[Changes](ctx, c, request{Command: commandDryRun}, reloadTimeout)
}

// Reload makes the daemon read its file again.
func (c Client) Reload(ctx context.Context) (Changes, error) {
	return call[Changes](ctx, c, request{Command: commandReload}, reloadTimeout)
}

// Probe diagnoses one tunnel's path: the one with this number, or with 0 the one in use.
func (c Client) Probe(ctx context.Context, name string, path int) (tunnel.Diagnosis, error) {
	return call[tunnel.Diagnosis](ctx, c, request{commandProbe, Query{Name: name, Path: path}}, probeTimeout+transferTimeout)
}

// ProbePeer diagnoses the path to one peer of an overlay.
func (c Client) ProbePeer(ctx context.Context, name string, peer netip.Addr) (tunnel.Diagnosis, error) {
	return call[tunnel.Diagnosis](ctx, c, request{commandProbe, Query{Name: name, Peer: peer}}, probeTimeout+transferTimeout)
}

func call[T any](ctx context.Context, c Client, req request, timeout time.Duration) (T, error) {
	var reply response[T]
	if err := c.exchange(ctx, req, &reply, timeout); err != nil {
		if ctx.Err() != nil {
			return reply.Result, ctx.Err()
		}
		return reply.Result, c.explain(err, timeout)
	}
	if reply.Error != "" {
		return reply.Result, errors.New(reply.Error)
	}
	return reply.Result, nil
}

func (c Client) exchange(ctx context.Context, req request, reply any, timeout time.Duration) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", c.Socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return err
	}
	if err := json.NewEncoder(conn).Encode(req); err != nil {
		return err
	}
	return json.NewDecoder(conn).Decode(reply)
}

func (c Client) explain(err error, timeout time.Duration) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED):
		return fmt.Errorf("no daemon is running on %s; start one with `udptund run`, or name its control_socket with --socket", c.Socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("permission denied on %s; only root and the daemon's own user may use it, so try sudo", c.Socket)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("the daemon on %s did not answer within %v; see its log", c.Socket, timeout)
	case errors.Is(err, io.EOF), errors.Is(err, unix.ECONNRESET), errors.Is(err, unix.EPIPE):
		return fmt.Errorf("the daemon on %s stopped before it answered; see its log", c.Socket)
	}
	return fmt.Errorf("control socket %s: %w", c.Socket, err)
}
