package chord

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadcache/kadcache/dht/internal/wire"
)

const (
	// The pause between rounds grows from minPause to maxPause while nothing
	// changes. Healing does not wait for it: a lost connection starts a round.
	minPause = 250 * time.Millisecond
	maxPause = time.Minute
	backoff  = 4
	// maxSteps bounds the requests of one search, which needs half of log2(nodes).
	maxSteps = 32
	// entryCount is through how many members a round searches for this node's place.
	entryCount = 2
)

// Run keeps the node's pointers true until the ring's context ends.
func (r *Ring) Run() {
	for pause, changed := minPause, true; ; {
		before := r.neighbours()
		if changed {
			r.join()
		}
		for _, entry := range r.entries() {
			r.joinThrough(entry)
		}
		r.stabilise()
		r.fixFingers(changed)
		if pause = min(pause*backoff, maxPause); changed {
			pause = minPause * backoff
			r.cfg.Log.Debug("the ring changed", "successors", r.pointers().successors)
		}
		if changed = r.rest(pause/2+rand.N(pause/2), before); r.ctx.Err() != nil {
			return
		}
	}
}

// neighbours returns the member before this node, and those after it.
func (r *Ring) neighbours() []peer.ID {
	c := r.circle.Load()
	return append(c.after(r.self.at, successorCount), c.places[c.owner(r.self.at-1)].id)
}

// rest waits for a pause to pass, or for a change among the neighbours or the
// loss of a finger, and reports whether there was one.
func (r *Ring) rest(pause time.Duration, neighbours []peer.ID) (changed bool) {
	timer := time.NewTimer(pause)
	defer timer.Stop()
	for fingers := r.pointers().fingers; ; {
		outdated := r.circle.Load().outdated
		if changed = !slices.Equal(neighbours, r.neighbours()) || fingers != r.pointers().fingers; changed {
			outdated = nil
			timer.Reset(minPause) // changes come in bursts
		}
		select {
		case <-outdated:
		case <-timer.C:
			return changed
		case <-r.ctx.Done():
			return false
		}
	}
}

// join finds the place of this node by a search for its own position, and meets
// those on both sides.
func (r *Ring) join() { r.meet(wire.Limit(r.find(r.self.at-1), 2)...) }

// entries returns the members that this node dialled first, such as its bootstrap peers.
func (r *Ring) entries() (ids []peer.ID) {
	conns, c := r.host.Network().Conns(), r.circle.Load()
	slices.SortFunc(conns, func(a, b network.Conn) int { return a.Stat().Opened.Compare(b.Stat().Opened) })
	for _, conn := range conns {
		if p := conn.RemotePeer(); conn.Stat().Direction == network.DirOutbound && c.has(p) && !slices.Contains(ids, p) {
			if ids = append(ids, p); len(ids) == entryCount {
				break
			}
		}
	}
	return ids
}

// joinThrough searches for this node's place by another's knowledge alone. Nodes
// that join at once can form two rings, or one that goes round twice, in which
// all neighbours agree; a search that takes shortcuts stays in its own. This one
// ends at a node of the entry's ring, whose new neighbour then zips the two together.
func (r *Ring) joinThrough(p peer.ID) {
	for range maxSteps {
		if c := r.circle.Load(); p == c.places[c.owner(r.self.at-1)].id || !c.has(p) {
			return
		}
		nearer, _, err := r.ask(r.ctx, p, request{Op: opFind, Target: r.self.at - 1})
		if err != nil || len(nearer) == 0 || !between(positionOf(p), positionOf(nearer[0].ID), r.self.at) {
			return
		}
		r.meet(nearer...)
		p = nearer[0].ID
	}
}

// stabilise notifies the successor, moves to any node that has come between
// them, and takes the successor list from the last one asked.
func (r *Ring) stabilise() {
	for range maxSteps {
		next := r.circle.Load().after(r.self.at, 1)
		if len(next) == 0 {
			return
		}
		before, after, err := r.ask(r.ctx, next[0], request{Op: opNotify})
		if err != nil {
			r.cfg.Suspect(next[0]) // if it is dropped, the next in the list takes over
			return
		}
		// Its former predecessor is either a nearer successor, or this node's predecessor.
		if r.meet(before...); slices.Equal(next, r.circle.Load().after(r.self.at, 1)) {
			r.meet(wire.Limit(after, successorCount-1)...)
			r.update(func(t *table) { t.successors = r.circle.Load().after(r.self.at, successorCount) })
			return
		}
	}
}

// fixFingers looks up every finger, or else the missing ones and one at random.
func (r *Ring) fixFingers(all bool) {
	t := r.pointers()
	if len(t.successors) == 0 {
		return
	}
	reach, lowest := positionOf(t.successors[len(t.successors)-1])-r.self.at, ringBits
	for len(t.successors) == successorCount && lowest > 0 && 1<<(lowest-1) > reach {
		lowest--
	}
	chosen := lowest + rand.N(max(1, ringBits-lowest))
	var fingers [ringBits]peer.ID
	for i := lowest; i < ringBits; i++ {
		if fingers[i] = t.fingers[i]; all || i == chosen || fingers[i] == "" {
			start := r.self.at + 1<<i - 1
			r.meet(wire.Limit(r.find(start), 1)...)
			if next := r.circle.Load().after(start, 1); len(next) > 0 {
				fingers[i] = next[0]
			}
		}
	}
	r.update(func(t *table) { t.fingers = fingers })
}

// find goes from node to node to the owner of target, and returns the nodes that follow it.
func (r *Ring) find(target position) (following []peer.AddrInfo) {
	var asked peer.ID
	for range maxSteps {
		// Each node that is met joins the circle, so a wrong or dead referral cannot lead astray.
		c := r.circle.Load()
		owner := c.places[c.owner(target)].id
		if owner == r.self.id || owner == asked {
			break
		}
		nearer, after, err := r.ask(r.ctx, owner, request{Op: opFind, Target: target})
		if err != nil {
			r.cfg.Suspect(owner)
			break
		}
		asked, following = owner, after
		r.meet(nearer...)
	}
	return following
}

// meet makes members of those peers that can be reached.
func (r *Ring) meet(peers ...peer.AddrInfo) {
	// A forced dial skips libp2p's backoff, which would hide a restarted neighbour for minutes.
	ctx, cancel := context.WithTimeout(network.WithForceDirectDial(r.ctx, "named by a member"), requestTimeout)
	defer cancel()
	var dials sync.WaitGroup
	for _, p := range peers {
		if !r.circle.Load().has(p.ID) {
			dials.Go(func() {
				if r.host.Connect(ctx, p) == nil {
					r.awaitMember(ctx, p.ID)
				}
			})
		}
	}
	dials.Wait()
}
