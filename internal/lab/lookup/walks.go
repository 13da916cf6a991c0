package lookup

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

// The constants of the Kademlia paper.
const (
	bucketSize  = 20
	parallelism = 3
)

// providers is the records of a DHT: the latest nodes to have fetched each object. None is ever withdrawn.
type providers map[int32][]int32

func (p providers) add(r trace.Request) {
	if list := without(p[r.Object], r.Client); !r.Partial {
		p[r.Object] = append(list[max(0, len(list)-maxTries+1):], r.Client)
	} else {
		p[r.Object] = list
	}
}

// routingTable returns up to size random nodes from each of a node's XOR buckets.
func routingTable(ids []uint64, node, size int, random *rand.Rand) (table []int32) {
	// The nodes from low to high share the bits above this one with the node.
	for low, high, bit := 0, len(ids), uint64(1)<<63; high-low > 1; bit >>= 1 {
		middle, _ := slices.BinarySearch(ids, ids[node]&^(bit-1)|bit)
		from, to := middle, high
		if node >= middle {
			from, to, low = low, middle, middle
		} else {
			high = middle
		}
		// One from each of size equal stretches makes them distinct.
		for i, count := 0, min(size, to-from); i < count; i++ {
			start, end := from+i*(to-from)/count, from+(i+1)*(to-from)/count
			table = append(table, int32(start+random.IntN(end-start)))
		}
	}
	return table
}

// shortlist is the nodes nearest to a key that a walk has heard of, nearest first.
type shortlist struct {
	size    int
	entries []candidate
}

type candidate struct {
	distance uint64
	node     int32
	asked    bool
}

// offer adds those of nodes that are among the nearest.
func (s *shortlist) offer(ids []uint64, key uint64, nodes ...int32) {
	for _, node := range nodes {
		distance, i := ids[node]^key, len(s.entries)
		if i == s.size && distance >= s.entries[i-1].distance {
			continue
		}
		for i > 0 && distance < s.entries[i-1].distance {
			i--
		}
		if i == 0 || s.entries[i-1].node != node {
			s.entries = slices.Insert(s.entries[:min(len(s.entries), s.size-1)], i, candidate{distance: distance, node: node})
		}
	}
}

// next marks and returns up to limit of the nearest that have not been asked.
func (s *shortlist) next(limit int) (nodes []int32) {
	for i := range s.entries {
		if c := &s.entries[i]; !c.asked && len(nodes) < limit {
			c.asked, nodes = true, append(nodes, c.node)
		}
	}
	return nodes
}

func (s *shortlist) has(node int32) bool {
	return slices.ContainsFunc(s.entries, func(c candidate) bool { return c.node == node })
}

// kademlia is a DHT as it comes: a walk finds providers, and a second one finds the nodes at which to become one.
type kademlia struct {
	*ledger
	site    *site
	ids     []uint64
	tables  [][]int32
	records providers
	walks   int
	heard   []int // by node, the last walk that heard of it
}

func newKademlia(s *site) *kademlia {
	n := len(s.held)
	w := &kademlia{
		ledger: newLedger("kademlia", n), site: s, ids: nodeIDs(n), tables: make([][]int32, n), records: providers{}, heard: make([]int, n),
	}
	for node := range n {
		w.tables[node] = routingTable(w.ids, node, bucketSize, s.random)
	}
	return w
}

// walk returns the nodes nearest to key, and those asked in each round on the way.
func (w *kademlia) walk(from int32, key uint64) (nearest shortlist, rounds [][]int32) {
	nearest = shortlist{bucketSize, make([]candidate, 0, bucketSize)}
	w.walks++
	news := make([]int32, 0, 64*bucketSize)
	hear := func(from int32) {
		news = news[:0]
		for _, node := range w.tables[from] {
			if w.heard[node] != w.walks { // most of an answer is known already
				w.heard[node], news = w.walks, append(news, node)
			}
		}
		nearest.offer(w.ids, key, news...)
	}
	hear(from)
	for round := nearest.next(parallelism); len(round) > 0; round = nearest.next(parallelism) {
		rounds = append(rounds, round)
		for _, node := range round {
			hear(node)
		}
	}
	return nearest, rounds
}

func (w *kademlia) find(r trace.Request) (int32, time.Duration) {
	// Both walks take the same route, but the first stops at a node that has records.
	nearest, rounds := w.walk(r.Client, keyOf(r.Object))
	records, searching, wait := w.records[r.Object], true, time.Duration(0)
	for _, round := range rounds {
		for _, node := range round {
			if searching {
				w.ask(r.Client, node)
			}
			if !r.Partial {
				w.ask(r.Client, node)
			}
		}
		if searching {
			wait += roundTrip
			searching = len(records) == 0 || !slices.ContainsFunc(round, nearest.has)
		}
	}
	for _, c := range nearest.entries {
		if c.node != r.Client && !r.Partial {
			w.send(r.Client, c.node) // a record gets no reply
			w.peerRequests++
		}
	}
	holder, wasted := w.site.try(w.ledger, r, records)
	w.records.add(r)
	return holder, wait + wasted
}

// chord walks by fingers alone to a key's successor, which has the records and counts the asker in.
type chord struct {
	*ledger
	site    *site
	ids     []uint64
	fingers [][]int32 // by node, distinct and farthest first; the last is its successor
	records providers
}

func newChord(s *site) *chord {
	n := len(s.held)
	w := &chord{newLedger("chord", n), s, nodeIDs(n), make([][]int32, n), providers{}}
	for node, id := range w.ids {
		for bit := 63; bit >= 0; bit-- {
			if finger := w.successor(id + 1<<bit); finger != int32(node) && !slices.Contains(w.fingers[node], finger) {
				w.fingers[node] = append(w.fingers[node], finger)
			}
		}
	}
	return w
}

func (w *chord) successor(key uint64) int32 {
	i, _ := slices.BinarySearch(w.ids, key)
	return int32(i % len(w.ids))
}

// walk returns the nodes that are asked, in order, of which the last owns key.
func (w *chord) walk(from int32, key uint64) (path []int32) {
	if w.successor(key) == from { // it knows its predecessor
		return nil
	}
	for at := from; ; path = append(path, at) {
		fingers, id := w.fingers[at], w.ids[at]
		i := slices.IndexFunc(fingers, func(finger int32) bool { return w.ids[finger]-id < key-id })
		if i < 0 {
			return append(path, fingers[len(fingers)-1])
		}
		at = fingers[i]
	}
}

func (w *chord) find(r trace.Request) (int32, time.Duration) {
	holder, wait := w.site.try(w.ledger, r, w.records[r.Object])
	for _, node := range w.walk(r.Client, keyOf(r.Object)) {
		wait += w.ask(r.Client, node)
	}
	w.records.add(r)
	return holder, wait
}
