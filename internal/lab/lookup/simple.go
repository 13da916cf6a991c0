package lookup

import (
	"time"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

// multicastWait is how long silence must last to mean that nobody has an object.
const multicastWait = 10 * time.Millisecond

// icp asks every sibling, and each answers.
type icp struct {
	*ledger
	site *site
}

func (w *icp) find(r trace.Request) (int32, time.Duration) {
	w.withAll(r.Client, 2)
	// It sends all the queries, and reads replies until the first hit.
	siblings := w.nodes - 1
	replies := max(1, siblings/(len(w.site.holders[r.Object])+1))
	return w.site.anyHolder(r.Object), roundTrip + time.Duration(siblings+replies)*packetTime
}

// multicast sends one query that every node hears and only holders answer.
type multicast struct {
	*ledger
	site *site
}

func (w *multicast) find(r trace.Request) (int32, time.Duration) {
	w.messages++
	w.everyone++
	w.peerRequests += int64(w.nodes - 1)
	holders := w.site.holders[r.Object]
	if len(holders) == 0 {
		return nobody, multicastWait
	}
	for _, holder := range holders {
		w.send(holder, r.Client)
	}
	return w.site.anyHolder(r.Object), roundTrip
}

// central asks one server, which counts the asker in, and is told of each eviction.
type central struct {
	*ledger
	site *site
}

func newCentral(s *site) *central {
	w := &central{newLedger("central", len(s.held)), s}
	s.watchers = append(s.watchers, func(node, _ int32, held bool) {
		if !held {
			w.ask(node, w.server())
		}
	})
	return w
}

func (w *central) server() int32 { return int32(w.nodes) }

func (w *central) find(r trace.Request) (int32, time.Duration) {
	return w.site.anyHolder(r.Object), w.ask(r.Client, w.server())
}

// hashRouting is CARP: each URL belongs to one node, which alone caches it, and all requests go through that node.
type hashRouting struct {
	*ledger
	site *site
}

func (w *hashRouting) serve(r trace.Request) {
	// While the members stay the same, CARP's highest score picks as evenly as this does.
	owner := int32(keyOf(r.Object) % uint64(w.nodes))
	hit, wait := w.site.held[owner][r.Object], w.ask(r.Client, owner)
	switch w.site.use(owner, r); {
	case hit && owner == r.Client:
		w.local()
	case hit:
		w.remote(r, 0, true) // the one exchange brings the body
	default:
		w.remote(r, wait, false)
	}
}
