package control

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"time"

	"golang.org/x/sync/errgroup"
)

const acceptBackoff = 100 * time.Millisecond

// Serve answers requests until ctx ends, and then waits for those in progress.
// It leaves the listener open, so that no other daemon starts while this one cleans up.
func Serve(ctx context.Context, listener *net.UnixListener, daemon Daemon) {
	defer context.AfterFunc(ctx, func() { _ = listener.SetDeadline(time.Now()) })()
	var clients errgroup.Group
	clients.SetLimit(maxClients)
	for {
		conn, err := listener.AcceptUnix()
		if err == nil {
			clients.Go(func() error { return serveClient(ctx, conn, listener, daemon) })
			continue
		}
		if ctx.Err() != nil {
			_ = clients.Wait() // A client that went away is no fault of the daemon's.
			return
		}
		time.Sleep(acceptBackoff) // Out of descriptors or memory, for now.
	}
}

func serveClient(ctx context.Context, conn *net.UnixConn, listener *net.UnixListener, daemon Daemon) error {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	_ = conn.SetReadDeadline(time.Now().Add(transferTimeout))
	req, err := readRequest(conn)
	var reply response[any]
	if err == nil && req.Command == commandHandOver {
		err = serveSuccessor(conn, listener, daemon)
		if err == nil {
			return nil
		}
	} else if err == nil {
		// A client sends nothing more, so a read returns when it has given up.
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		_ = conn.SetReadDeadline(time.Time{})
		go func() {
			_, _ = io.CopyN(io.Discard, conn, maxRequestBytes)
			cancel()
		}()
		reply.Result, err = answer(ctx, daemon, req)
	}
	if err != nil {
		reply = response[any]{Error: err.Error()}
	}
	_ = conn.SetWriteDeadline(time.Now().Add(transferTimeout))
	return json.NewEncoder(conn).Encode(reply)
}

func readRequest(r io.Reader) (request, error) {
	var req request
	if err := json.NewDecoder(io.LimitReader(r, maxRequestBytes)).Decode(&req); err != nil {
		return req, fmt.Errorf("the request is not one JSON object of at most %d bytes: %w", maxRequestBytes, err)
	}
	return req, nil
}

func answer(ctx context.Context, daemon Daemon, req request) (any, error) {
	switch req.Command {
	case commandStatus:
		return narrow(daemon.Status(), req.Query)
	case commandDryRun:
		return daemon.DryRun()
	case commandReload:
		return daemon.Reload()
	case commandProbe:
		return probe(ctx, daemon, req.Query)
	}
	return nil, fmt.Errorf("the running daemon does not know the command %q; restart it if it was upgraded", req.Command)
}
