package commons

import (
	"context"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p-kad-dht/provider"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/kadcache/kadcache/dht/internal/wire"
)

const (
	maxProvided  = 20_000
	maxProviders = 12
	walkTimeout  = 30 * time.Second
	followEvery  = time.Second
)

// announcements keeps this node's provider records alive. It is safe for concurrent use.
type announcements struct {
	n       *Network
	sweeper *provider.SweepingProvider

	mu    sync.Mutex // guards the fields below
	keys  map[wire.Key]multihash.Multihash
	stale bool // the sweeper has come online since all keys were last given to it
}

func newAnnouncements(n *Network) (a *announcements, err error) {
	a = &announcements{n: n, keys: map[wire.Key]multihash.Multihash{}}
	interval := n.config.RecordLifetime * 2 / 5
	a.sweeper, err = provider.New(
		provider.WithHost(n.host), provider.WithRouter(n.kad), provider.WithMessageSender(n.kad.MessageSender()),
		provider.WithSelfAddrs(func() []ma.Multiaddr { return n.kad.FilteredAddrs() }),
		provider.WithReprovideInterval(interval), provider.WithMaxReprovideDelay(interval/20),
		provider.WithConnectivityCheckOnlineInterval(min(interval, time.Minute)),
		provider.WithAddLocalRecord(func(ctx context.Context, key multihash.Multihash) error {
			return n.kad.ProviderStore().AddProvider(ctx, key, peer.AddrInfo{ID: n.host.ID()})
		}),
		provider.WithConnectivityCallbacks(func() {
			a.mu.Lock()
			defer a.mu.Unlock()
			a.stale = true
		}, nil, nil),
	)
	return a, err
}

// Provide announces a key until Withdraw.
func (n *Network) Provide(key wire.Key) {
	a, hash := n.records, hashOf(key[:])
	a.mu.Lock()
	room := len(a.keys) < maxProvided
	if room {
		a.keys[key] = hash
	}
	a.mu.Unlock()
	if room {
		_ = a.sweeper.StartProviding(false, hash) // follow makes up for a failure
	}
}

// Withdraw stops renewing a key's records, which cannot be taken back.
func (n *Network) Withdraw(key wire.Key) {
	a := n.records
	a.mu.Lock()
	hash, provided := a.keys[key]
	delete(a.keys, key)
	a.mu.Unlock()
	if provided {
		_ = a.sweeper.StopProviding(hash) // a record too many is only a wrong hint
	}
}

// follow announces everything again when the sweeper comes online, since it
// drops what it is given while offline, and when this node's addresses change.
func (a *announcements) follow(ctx context.Context) {
	var addrs []ma.Multiaddr
	for ticker := time.NewTicker(followEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := a.n.kad.FilteredAddrs()
		gained := slices.ContainsFunc(now, func(addr ma.Multiaddr) bool { return !slices.ContainsFunc(addrs, addr.Equal) })
		var hashes []multihash.Multihash
		a.mu.Lock()
		if a.stale || gained {
			hashes = slices.Collect(maps.Values(a.keys))
		}
		a.stale, addrs = false, now
		a.mu.Unlock()
		if len(hashes) > 0 {
			_ = a.sweeper.StartProviding(true, hashes...) // it fails only when closed
		}
	}
}

// Providers walks the DHT, and yields those who claim a key as direct connections to them come up.
func (n *Network) Providers(ctx context.Context, key wire.Key) iter.Seq[peer.ID] {
	return func(yield func(peer.ID) bool) {
		ctx, cancel := context.WithTimeout(ctx, walkTimeout)
		connected := make(chan peer.ID, maxProviders)
		go func() {
			defer close(connected)
			var dials sync.WaitGroup
			started := 0
			for info := range n.kad.FindProvidersAsync(ctx, cid.NewCidV1(cid.Raw, hashOf(key[:])), maxProviders) {
				if started++; started <= maxProviders {
					dials.Go(func() {
						if n.reach(ctx, info) {
							connected <- info.ID
						}
					})
				}
			}
			dials.Wait()
		}()
		for p := range connected {
			if !yield(p) {
				break
			}
		}
		cancel()
		for range connected { // waits for the dials to end
		}
	}
}

// reach reports whether a direct connection exists, giving a relayed one time to become direct.
func (n *Network) reach(ctx context.Context, info peer.AddrInfo) bool {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	if info.ID == n.host.ID() {
		return false
	}
	if info.Addrs = n.gate.dialable(info.Addrs); len(info.Addrs) == 0 {
		info.Addrs = n.gate.dialable(n.host.Peerstore().Addrs(info.ID))
	}
	if len(info.Addrs) == 0 { // a record outlives the addresses that came with it
		found, _ := n.kad.FindPeer(ctx, info.ID)
		info.Addrs = n.gate.dialable(found.Addrs)
	}
	if n.host.Connect(network.WithAllowLimitedConn(ctx, "hole punching"), info) != nil {
		return false
	}
	for n.host.Network().Connectedness(info.ID) != network.Connected {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(50 * time.Millisecond):
		}
	}
	return true
}

// Provides reports whether a key is being announced.
func (n *Network) Provides(key wire.Key) bool {
	n.records.mu.Lock()
	defer n.records.mu.Unlock()
	return n.records.keys[key] != nil
}
