package mesh

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	kad "github.com/libp2p/go-libp2p-kad-dht"
	kadpb "github.com/libp2p/go-libp2p-kad-dht/pb"
	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
)

// Membership spreads by one rule: both ends of a new connection send one
// FIND_NODE for themselves, and dial whom the answer names. Of two nodes that
// share a neighbour, the later to ask hears of the earlier, so a connected
// swarm closes into a full mesh and then has nothing more to say. kad-dht's own
// refresh would query the whole swarm once for each bucket, so it is off.
const (
	kadPrefix   protocol.ID = "/kadcache"
	kadProtocol             = kadPrefix + "/kad/1.0.0"

	askTimeout    = 10 * time.Second
	settleDelay   = time.Second // after the last change, check once for gaps
	refreshPeriod = 20 * time.Minute
)

// KadRequests counts the kad-dht requests that this node has received.
func (m *Mesh) KadRequests() int64 { return m.kadRequests.Load() }

func (m *Mesh) startKad() (err error) {
	m.kad, err = kad.New(m.host,
		kad.Mode(kad.ModeServer),
		kad.ProtocolPrefix(kadPrefix),
		kad.BucketSize(FullMesh), // one answer names all of a small swarm
		kad.DisableProviders(),
		kad.DisableValues(),
		kad.DisableAutoRefresh(),
		kad.OnRequestHook(m.onKadRequest),
	)
	if err != nil {
		return err
	}
	// A peer that is in the table before it is identified is spared kad-dht's
	// test query. kad-dht takes it out again if it lacks the protocol.
	m.host.Network().Notify(&network.NotifyBundle{
		ConnectedF: func(_ network.Network, conn network.Conn) { m.addRoute(conn.RemotePeer()) },
	})
	m.messenger, err = kadpb.NewProtocolMessenger(m.kad.MessageSender())
	return err
}

func (m *Mesh) addRoute(p peer.ID) {
	if m.kad != nil {
		_, _ = m.kad.RoutingTable().TryAddPeer(p, true, false) // a full bucket is no fault
	}
}

// onKadRequest holds an answer until the asker's addresses are known, so that
// whoever asks later is told of it.
func (m *Mesh) onKadRequest(ctx context.Context, s network.Stream, _ *kadpb.Message) {
	m.kadRequests.Add(1)
	if h, ok := m.host.(interface{ IDService() identify.IDService }); ok {
		select {
		case <-h.IDService().IdentifyWait(s.Conn()): // identify has its own deadline
		case <-ctx.Done():
		}
	}
}

func (m *Mesh) askLoop(ctx context.Context) {
	var asks sync.WaitGroup
	defer asks.Wait()
	settle := time.NewTimer(refreshPeriod)
	defer settle.Stop()
	refresh := time.NewTicker(jitter(refreshPeriod))
	defer refresh.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-m.askWake:
			for _, p := range m.takeUnasked() {
				asks.Go(func() { m.greet(ctx, p) })
			}
			settle.Reset(settleDelay)
		case <-settle.C:
			asks.Go(func() { m.fillGaps(ctx) })
		case <-refresh.C:
			asks.Go(func() { m.fillGaps(ctx) })
		}
	}
}

// incidental reports whether a new connection to c is a step of somebody's walk
// through a crowded swarm, at a distance where this node knows enough members.
// Greeting those would double the cost of a miss. The caller holds m.mu.
func (m *Mesh) incidental(c *contact) bool {
	return m.cfg.Chord == nil && !c.eager && m.view.Load().buckets[m.self.at.bucket(&c.at)] >= perBucket && m.crowded()
}

func (m *Mesh) takeUnasked() (unasked []peer.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for id, member := range m.members {
		if !member.asked {
			member.asked = true
			unasked = append(unasked, id)
		}
	}
	return unasked
}

// greet asks a new member whom it knows, with a few more tries if it is busy.
func (m *Mesh) greet(ctx context.Context, p peer.ID) {
	for range 3 {
		if m.ask(ctx, p, m.self.id) || !sleep(ctx, jitter(settleDelay), nil) || !m.IsMember(p) {
			return
		}
	}
}

// fillGaps costs one request in a small swarm. In a crowded one, where answers
// name only our neighbours, it also looks into each far bucket that is short.
func (m *Mesh) fillGaps(ctx context.Context) {
	members := m.Members()
	if len(members) == 0 {
		return
	}
	m.ask(ctx, members[rand.N(len(members))], m.self.id)
	m.mu.Lock()
	crowded := m.crowded()
	m.mu.Unlock()
	if !crowded || m.kad == nil {
		return
	}
	deeper := len(members)
	for bucket, count := range m.view.Load().buckets {
		if deeper -= count; deeper < perBucket {
			return
		}
		if count < perBucket {
			m.searchBucket(ctx, bucket)
		}
	}
}

func (m *Mesh) searchBucket(ctx context.Context, bucket int) {
	target, err := m.kad.RoutingTable().GenRandPeerID(uint(bucket))
	if err != nil {
		return
	}
	nearest := m.Nearest([32]byte(kbucket.ConvertPeerID(target)), 3)
	for _, p := range slices.DeleteFunc(nearest, func(p peer.ID) bool { return p == m.self.id }) {
		m.ask(ctx, p, target)
	}
}

// ask has p name the members nearest to target, and reports whether it did.
func (m *Mesh) ask(ctx context.Context, p, target peer.ID) bool {
	ctx, cancel := context.WithTimeout(network.WithNoDial(ctx, "ask"), askTimeout)
	defer cancel()
	named, err := m.namedBy(ctx, p, target)
	if err != nil {
		return false
	}
	source := m.Distance(p)
	for _, info := range named[:min(len(named), FullMesh+1)] {
		if info.ID.Validate() == nil && !m.IsMember(info.ID) {
			m.sight(info.ID, m.usable(endpoints(info.Addrs), source), byMember)
		}
	}
	return true
}

func (m *Mesh) namedBy(ctx context.Context, p, target peer.ID) (named []peer.AddrInfo, err error) {
	if m.cfg.Chord != nil {
		return m.cfg.Chord(ctx, p)
	}
	closest, err := m.messenger.GetClosestPeers(ctx, p, target)
	for _, info := range closest {
		named = append(named, *info)
	}
	return named, err
}
