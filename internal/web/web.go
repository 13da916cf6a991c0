// Package web serves the pages on a node's own port.
package web

import (
	"encoding/json"
	"net/http"
)

// Status is the answer of /api/status.
type Status struct {
	PeerID string   `json:"peer_id"`
	Addrs  []string `json:"addrs"`
	// Peers is the number of other members that are connected now.
	Peers int `json:"peers"`
	// PeerRequests counts what other nodes have asked of this one, kad-dht's requests included.
	PeerRequests      int64 `json:"peer_requests"`
	PeerBytesSent     int64 `json:"peer_bytes_sent"`
	PeerBytesReceived int64 `json:"peer_bytes_received"`
	// PeerRejects counts the heads and blocks from peers that failed their checks.
	PeerRejects      int64 `json:"peer_rejects"`
	DirectoryEntries int   `json:"directory_entries"`
	Goroutines       int   `json:"goroutines"`
	// Spawned lists the addresses of the status pages of the nodes that --spawn started.
	Spawned []string `json:"spawned,omitempty"`
}

// Handler serves the pages.
func Handler(status func() Status) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_ = json.NewEncoder(w).Encode(status())
	})
	return mux
}
