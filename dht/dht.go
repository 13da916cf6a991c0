// Package dht is kadcache's side of libp2p: it finds the holders of an object
// through the directory at the key's homes, and moves verified blocks between
// nodes. docs/protocol.md describes it. Programs use it through package node.
package dht

import (
	"context"
	"crypto/ed25519"
	"iter"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadcache/kadcache/dht/internal/directory"
	"github.com/kadcache/kadcache/dht/internal/mesh"
	"github.com/kadcache/kadcache/dht/internal/wire"
	"github.com/kadcache/kadcache/internal/clock"
	"github.com/kadcache/kadcache/internal/object"
	"github.com/kadcache/kadcache/internal/swarm"
	"github.com/kadcache/kadcache/internal/swarmkey"
)

// shelf is the store as the swarm uses it: to list what may be offered, and to keep sealed copies.
type shelf interface {
	List() iter.Seq[object.Listing]
	Find(key object.Key) []*object.Copy
	Open(c *object.Copy) (object.Body, error)
	Create(c *object.Copy, length int64) (object.Body, error)
	Remove(key object.Key, match func(*object.Copy) bool) int
}

// Config is the parts that a Swarm is made of; node.Config explains the settings.
type Config struct {
	Dir         string
	Identity    ed25519.PrivateKey
	SwarmKey    swarmkey.Key
	Listen      []string
	Bootstrap   []string
	KnownNodes  string
	MDNS        bool
	UploadLimit int64
	Store       shelf
	Clock       *clock.Clock
	Log         *slog.Logger
}

// Swarm is one node's membership of a swarm. It is safe for concurrent use.
type Swarm struct {
	config    Config
	mesh      *mesh.Mesh
	host      host.Host
	self      peer.ID
	keyer     wire.Keyer
	table     *directory.Table
	announcer *announcer
	peers     *peerBook
	uploads   *uploads
	trips     roundTrips
	requests  atomic.Int64

	local swarm.Local   // set before ready is closed
	ready chan struct{} // closed by Run

	ctx    context.Context // ends when Run's does
	cancel context.CancelFunc
	mu     sync.Mutex // orders work.Add before work.Wait
	work   sync.WaitGroup
}

// LoadIdentity returns the node's lasting key from dir, and its peer ID.
func LoadIdentity(dir string) (key ed25519.PrivateKey, peerID string, err error) {
	if key, err = mesh.LoadIdentity(dir); err != nil {
		return nil, "", err
	}
	return key, peerOf(object.SignerOf(key)).String(), nil
}

func peerOf(signer object.Signer) peer.ID {
	key, _ := crypto.UnmarshalEd25519PublicKey(signer[:]) // fails only for a wrong length
	id, _ := peer.IDFromPublicKey(key)
	return id
}

// New starts to listen. The Swarm must be run or closed.
func New(config Config) (*Swarm, error) {
	s := &Swarm{
		config: config, keyer: wire.NewKeyer(config.SwarmKey[:]), ready: make(chan struct{}),
		peers: newPeerBook(), uploads: newUploads(config.UploadLimit),
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.table, s.announcer = directory.New(s.connected), newAnnouncer(s)
	var err error
	s.mesh, err = mesh.New(mesh.Config{
		Dir: config.Dir, SwarmKey: config.SwarmKey, Listen: config.Listen, Bootstrap: config.Bootstrap,
		KnownNodes: config.KnownNodes, MDNS: config.MDNS, Log: config.Log, Changed: s.announcer.memberChanged,
		Setup: func(h host.Host) {
			s.host, s.self = h, h.ID()
			h.SetStreamHandler(wire.Directory, s.handler(s.serveDirectory))
			h.SetStreamHandler(wire.Transfer, s.handler(s.serveTransfer))
		},
	}, config.Identity)
	if err != nil {
		s.cancel()
		return nil, err
	}
	return s, nil
}

// Run serves peers from local until ctx ends.
func (s *Swarm) Run(ctx context.Context, local swarm.Local) error {
	s.local = local
	close(s.ready)
	s.spawn(s.announcer.run)
	return s.mesh.Run(ctx)
}

// Close leaves the swarm and waits for all its work.
func (s *Swarm) Close() error {
	s.announcer.drain()
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	err := s.mesh.Close()
	s.work.Wait()
	return err
}

// Status describes the swarm as this node sees it.
func (s *Swarm) Status() swarm.Status {
	status := swarm.Status{
		Addrs: s.mesh.Addrs(), Requests: s.requests.Load() + s.mesh.KadRequests(), Entries: s.table.Len(),
		Sealing: len(s.announcer.sealing),
		Sent:    s.peers.sent.Load(), Received: s.peers.received.Load(), Rejected: s.peers.rejected.Load(),
	}
	status.Seen, status.Unreachable = s.mesh.Sightings()
	for _, p := range s.mesh.Members() {
		about := s.peers.status(p)
		if conns := s.host.Network().ConnsToPeer(p); len(conns) > 0 {
			about.Addr = conns[0].RemoteMultiaddr().String()
		}
		status.Peers = append(status.Peers, about)
	}
	return status
}

// enter counts a piece of work in, unless the swarm is closing.
func (s *Swarm) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.work.Add(1)
	return true
}

// spawn runs work in a goroutine that Close waits for, and reports whether it did.
func (s *Swarm) spawn(work func()) bool {
	if !s.enter() {
		return false
	}
	go func() {
		defer s.work.Done()
		work()
	}()
	return true
}

// handler wraps a protocol in what all requests share: limits, counting and clean-up.
func (s *Swarm) handler(serve func(network.Stream, peer.ID) error) network.StreamHandler {
	return func(stream network.Stream) {
		from := stream.Conn().RemotePeer()
		select {
		case <-s.ready:
		case <-s.ctx.Done():
		}
		if !s.enter() {
			_ = stream.Reset()
			return
		}
		defer s.work.Done()
		s.requests.Add(1)
		leave, err := s.peers.admit(from)
		if err == nil {
			defer leave()
			err = serve(stream, from)
		}
		if err != nil {
			s.config.Log.Debug("a peer's request failed", "peer", from, "error", err)
			_ = stream.Reset()
			return
		}
		_ = stream.Close()
	}
}

func (s *Swarm) connected(p peer.ID) bool {
	return p == s.self || s.host.Network().Connectedness(p) == network.Connected
}

// distance says how far an object travels between this node and p.
func (s *Swarm) distance(p peer.ID) object.Scope {
	if p == s.self {
		return object.Machine
	}
	return s.mesh.Distance(p)
}
