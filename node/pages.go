package node

import (
	"context"
	"log/slog"
	"net/http"
	"runtime"

	"github.com/kadcache/kadcache/internal/outcome"
	"github.com/kadcache/kadcache/internal/web"
)

// openPages returns the node's own pages, and the function that is told of each finished request.
func (n *Node) openPages() (http.Handler, func(*outcome.Record), error) {
	return web.Handler(n.status), n.logRequest, nil
}

// logRequest logs at the debug level only: URLs are the user's own business.
func (n *Node) logRequest(r *outcome.Record) {
	if n.log.Enabled(context.Background(), slog.LevelDebug) {
		n.log.Debug("request", "method", r.Method, "url", r.URL, "status", r.Status, "source", r.Source,
			"forward", r.Forward, "reason", r.Reason, "bytes", r.Bytes, "took", r.Duration, "error", r.Err)
	}
}

func (n *Node) status() web.Status {
	s := n.swarmStatus()
	status := web.Status{
		PeerID: n.peerID, Addrs: append([]string{}, s.Addrs...), Peers: len(s.Peers),
		PeerRequests: s.Requests, PeerBytesSent: s.Sent, PeerBytesReceived: s.Received, PeerRejects: s.Rejected,
		DirectoryEntries: s.Entries, Goroutines: runtime.NumGoroutine(),
	}
	for _, child := range n.spawned {
		status.Spawned = append(status.Spawned, child.Addr())
	}
	return status
}
