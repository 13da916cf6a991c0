package lookup

import (
	"time"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

const (
	hintsPerReply = 8
	hintsKept     = 4096
)

// hints has each reply name the objects that its sender took in last. A node
// with no hint asks one peer at random, which may have the object or a hint.
type hints struct {
	*ledger
	site   *site
	latest [][]int32  // by node, its newest objects
	books  []hintBook // by node
}

// hintBook maps objects to holders. It forgets the older half when it is full.
type hintBook struct{ newer, older map[int32]int32 }

func (b *hintBook) note(object, holder int32) {
	if b.newer == nil || len(b.newer) == hintsKept/2 {
		b.newer, b.older = map[int32]int32{}, b.newer
	}
	b.newer[object] = holder
}

func (b *hintBook) holder(object int32) (holder int32, ok bool) {
	if holder, ok = b.newer[object]; !ok {
		holder, ok = b.older[object]
	}
	return holder, ok
}

func newHints(s *site) *hints {
	n := len(s.held)
	w := &hints{newLedger("hints", n), s, make([][]int32, n), make([]hintBook, n)}
	s.watchers = append(s.watchers, func(node, object int32, held bool) {
		if latest := w.latest[node]; held {
			w.latest[node] = append(latest[max(0, len(latest)-hintsPerReply+1):], object)
		}
	})
	return w
}

func (w *hints) find(r trace.Request) (_ int32, wait time.Duration) {
	peer, hinted := w.books[r.Client].holder(r.Object)
	if !hinted {
		peer = (r.Client + 1 + w.site.random.Int32N(int32(w.nodes-1))) % int32(w.nodes)
	}
	for range maxTries {
		for _, object := range w.latest[peer] {
			w.books[r.Client].note(object, peer)
		}
		if w.site.held[peer][r.Object] {
			return peer, wait
		}
		if wait += w.ask(r.Client, peer); hinted {
			w.falseHits++
		}
		if peer, hinted = w.books[peer].holder(r.Object); !hinted || peer == r.Client {
			break
		}
	}
	return nobody, wait
}
