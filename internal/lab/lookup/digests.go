package lookup

import (
	"math/bits"
	"time"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

const (
	digestInterval = 5 * time.Minute
	digestHashes   = 4
	// The filters double when the fullest has fewer than digestBits for each object.
	digestBits = 8
)

type holding struct {
	node, object int32
	held         bool
}

// digests has each node whose cache has changed send a Bloom filter of it to all the others, at intervals.
type digests struct {
	*ledger
	site *site
	due  int64
	news []holding // since the last refresh

	// The filters all have the same size and lie side by side: a row has one bit
	// of each. So a few rows, ANDed, test an object against every node.
	size, words int
	rows        []uint64
	counts      map[int]int32 // by bit of rows, the objects that set it
}

func newDigests(s *site) *digests {
	w := &digests{ledger: newLedger("digests", len(s.held)), site: s, words: (len(s.held) + 63) / 64}
	s.watchers = append(s.watchers, func(node, object int32, held bool) { w.news = append(w.news, holding{node, object, held}) })
	w.rebuild(64)
	return w
}

func (w *digests) rebuild(size int) {
	w.size, w.rows, w.counts = size, make([]uint64, size*w.words), map[int]int32{}
	for node, objects := range w.site.held {
		for object := range objects {
			w.apply(holding{int32(node), object, true})
		}
	}
}

// rowsOf returns where an object's rows start.
func (w *digests) rowsOf(object int32) (starts [digestHashes]int) {
	hash := keyOf(object)
	for i := range starts {
		hash = mix(hash)
		starts[i] = int(hash%uint64(w.size)) * w.words
	}
	return starts
}

func (w *digests) apply(h holding) {
	for _, start := range w.rowsOf(h.object) {
		bit := start*64 + int(h.node)
		if h.held {
			w.counts[bit]++
			w.rows[bit/64] |= 1 << (bit % 64)
		} else if w.counts[bit]--; w.counts[bit] == 0 {
			delete(w.counts, bit)
			w.rows[bit/64] &^= 1 << (bit % 64)
		}
	}
}

func (w *digests) refresh() {
	size, sent := w.size, map[int32]bool{}
	for _, h := range w.news {
		if !sent[h.node] {
			sent[h.node] = true
			w.withAll(h.node, 1)
		}
		for size < digestBits*len(w.site.held[h.node]) {
			size *= 2
		}
	}
	if size > w.size {
		w.rebuild(size)
	} else {
		for _, h := range w.news {
			w.apply(h)
		}
	}
	w.news = w.news[:0]
}

func (w *digests) find(r trace.Request) (int32, time.Duration) {
	if r.Time >= w.due {
		w.refresh()
		w.due = r.Time + int64(digestInterval)
	}
	// The search starts anywhere, so that the load is spread.
	starts, first, turn := w.rowsOf(r.Object), w.site.random.IntN(w.words), w.site.random.IntN(min(64, w.nodes))
	supposed := make([]int32, 0, maxTries)
	for i := 0; i < w.words && len(supposed) < maxTries; i++ {
		word, matches := (first+i)%w.words, ^uint64(0)
		for _, start := range starts {
			matches &= w.rows[start+word]
		}
		for matches = bits.RotateLeft64(matches, -turn); matches != 0 && len(supposed) < maxTries; matches &= matches - 1 {
			supposed = append(supposed, int32(word*64+(bits.TrailingZeros64(matches)+turn)%64))
		}
	}
	return w.site.try(w.ledger, r, supposed)
}
