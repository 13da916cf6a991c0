package mesh

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
)

// FullMesh is the number of members up to which all connect to each other.
const FullMesh = 48

const (
	perBucket = 3 // in a larger swarm, members to keep at each distance
	maxEager  = pruneDownTo / 2

	// Handshakes cost CPU: were a crowd on one machine to start all of its own
	// at once, all would time out. So few dials are active at a time. One that
	// takes several times the usual is waiting for a dead machine, and no
	// longer counts as active.
	maxActiveDials = 3
	minPatience    = 100 * time.Millisecond
	maxDials       = 64
	dialTimeout    = 10 * time.Second
	deadAfter      = 4 // failed dials; fewer may only mean that the machine is overloaded

	// The pause between dials doubles from firstRetry to quickRetry. After
	// quickPeriod with no news of a peer, it grows to slowRetry.
	firstRetry  = 100 * time.Millisecond
	quickRetry  = 4 * time.Second
	quickPeriod = 10 * time.Minute
	slowRetry   = time.Minute
	// With many peers gone, retries spread out to about one in retrySpacing.
	// That delays no healing, because the first to answer names the others.
	retrySpacing = time.Second

	forgetStranger = time.Hour
	forgetMember   = 24 * time.Hour
)

func retryDelay(failures int, limit time.Duration) time.Duration {
	return jitter(min(firstRetry<<min(failures, 16), limit))
}

// jitter keeps machines that were switched on together from acting in step.
func jitter(d time.Duration) time.Duration { return d/2 + rand.N(d/2) }

func (m *Mesh) dialLoop(ctx context.Context) {
	var dials sync.WaitGroup
	defer dials.Wait()
	for {
		due, wait := m.pickDials(time.Now())
		for _, info := range due {
			dials.Go(func() { m.dial(ctx, info) })
		}
		if !sleep(ctx, wait, m.dialWake) {
			return
		}
	}
}

// pickDials returns the contacts to dial now, and when to look again.
func (m *Mesh) pickDials(now time.Time) (picked []peer.AddrInfo, wait time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	buckets, patience := m.view.Load().buckets, max(minPatience, 4*m.dialTime)
	dialling, active, wait := 0, 0, slowRetry
	var due []*contact
	for id, c := range m.contacts {
		switch {
		case m.members[id] != nil:
		case !c.dialling.IsZero():
			dialling++
			if left := patience - now.Sub(c.dialling); left > 0 {
				active++
				buckets[m.self.at.bucket(&c.at)]++
				wait = min(wait, left)
			}
		case m.hopeless(c, now):
			delete(m.contacts, id)
		case c.next.After(now):
			wait = min(wait, c.next.Sub(now))
		default:
			due = append(due, c)
		}
	}
	// Greater IDs first: the lesser ones may dial us meanwhile.
	slices.SortFunc(due, func(a, b *contact) int { return cmp.Or(a.failures-b.failures, m.turn(a)-m.turn(b)) })
	small := !m.crowded()
	room := min(maxActiveDials-active, maxDials-dialling)
	for _, c := range due {
		if len(picked) >= room {
			break
		}
		bucket := m.self.at.bucket(&c.at)
		if small || m.cfg.Chord == nil && buckets[bucket] < perBucket || c.eager && len(m.members) < maxEager {
			buckets[bucket]++
			c.dialling, wait = now, min(wait, patience)
			picked = append(picked, peer.AddrInfo{ID: c.id, Addrs: multiaddrs(c.addrs)})
		}
	}
	return picked, wait
}

func (m *Mesh) turn(c *contact) int { return cmp.Compare(m.self.id, c.id) }

// crowded reports whether the swarm is too large for a full mesh, counting the
// members and the peers that they have named. The caller holds m.mu.
func (m *Mesh) crowded() bool {
	alive := len(m.members)
	for _, c := range m.contacts {
		if c.seen.IsZero() && c.failures < deadAfter {
			alive++
		}
	}
	return alive > FullMesh
}

// hopeless reports whether to forget c. A node that is alone keeps its former
// members, because they are its way back.
func (m *Mesh) hopeless(c *contact, now time.Time) bool {
	switch {
	case len(c.addrs) == 0, m.refuses(c.id):
		return true
	case c.seen.IsZero():
		return now.Sub(c.news) > forgetStranger
	}
	return len(m.members) > 0 && c.failures > 0 && now.Sub(c.news) > forgetMember
}

func (m *Mesh) dial(ctx context.Context, info peer.AddrInfo) {
	// A forced dial skips libp2p's own backoff, which grows to five minutes.
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(ctx, "own backoff"), dialTimeout)
	defer cancel()
	began := time.Now()
	err := m.host.Connect(ctx, info)
	took := time.Since(began)

	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.dialWake.raise()
	c := m.contacts[info.ID]
	if c == nil {
		return
	}
	c.dialling = time.Time{}
	if err == nil {
		m.dialTime = max(took, (m.dialTime+took)/2)
		// It is about to be a member, unless it is some other libp2p program.
		c.failures, c.next = 0, time.Now().Add(jitter(quickRetry))
		return
	}
	if c.failures++; c.failures == 1 {
		m.log.Debug("cannot reach a peer", "peer", info.ID, "addrs", c.addrs, "err", err)
	}
	limit := min(max(quickRetry, time.Duration(m.unreachable())*retrySpacing), slowRetry)
	if time.Since(c.news) > quickPeriod {
		limit = slowRetry
	}
	c.next = time.Now().Add(retryDelay(c.failures, limit))
	c.addrs = slices.DeleteFunc(c.addrs, func(at netip.AddrPort) bool { return answeredByOther(err, at) })
}

// answeredByOther reports whether a dial found another node at the address, as
// after a reinstall or a new DHCP lease.
func answeredByOther(err error, at netip.AddrPort) bool {
	dialErr, ok := errors.AsType[*swarm.DialError](err)
	return ok && slices.ContainsFunc(dialErr.DialErrors, func(attempt swarm.TransportError) bool {
		tried, _ := endpoint(attempt.Address)
		return tried == at && errors.As(attempt.Cause, new(sec.ErrPeerIDMismatch))
	})
}

// redialNow forgets all backoff, when the network has changed.
func (m *Mesh) redialNow() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range m.contacts {
		c.failures, c.next = min(c.failures, 1), time.Time{}
	}
	m.dialWake.raise()
}
