package lookup

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kadcache/kadcache/internal/lab/sim"
	"github.com/kadcache/kadcache/internal/lab/trace"
)

const (
	nobody int32 = -1
	// maxTries is how many supposed holders are asked in turn before the origin is.
	maxTries = 4
)

// finder is a way that changes nothing about what each node keeps.
type finder interface {
	// find looks for a holder of what the client's node lacks.
	find(r trace.Request) (holder int32, wait time.Duration)
	account() *ledger
}

// site is the nodes' caches and the truth about what they hold.
type site struct {
	caches   *sim.Model
	held     []map[int32]bool // by node
	holders  map[int32][]int32
	random   *rand.Rand
	watchers []func(node, object int32, held bool)
}

func newSite(caches sim.Config, nodes int) (s *site, err error) {
	s = &site{held: make([]map[int32]bool, nodes), holders: map[int32][]int32{}, random: rand.New(rand.NewPCG(1, 1))}
	for i := range s.held {
		s.held[i] = map[int32]bool{}
	}
	caches.Mode = sim.Alone
	if s.caches, err = sim.New(caches); err == nil {
		s.caches.Changed = s.changed
	}
	return s, err
}

func (s *site) changed(node, object int32, held bool) {
	if held {
		s.held[node][object], s.holders[object] = true, append(s.holders[object], node)
	} else {
		delete(s.held[node], object)
		s.holders[object] = without(s.holders[object], node)
	}
	for _, watch := range s.watchers {
		watch(node, object, held)
	}
}

func without(nodes []int32, node int32) []int32 {
	return slices.DeleteFunc(nodes, func(other int32) bool { return other == node })
}

// use has a node's cache answer a request, or take the object in.
func (s *site) use(node int32, r trace.Request) {
	r.Client = node
	s.caches.Serve(r)
}

func (s *site) anyHolder(object int32) int32 {
	if holders := s.holders[object]; len(holders) > 0 {
		return holders[s.random.IntN(len(holders))]
	}
	return nobody
}

// serveAll answers one request in each way.
func (s *site) serveAll(r trace.Request, finders []finder) {
	local := s.held[r.Client][r.Object]
	for _, f := range finders {
		l := f.account()
		if local {
			l.local()
			continue
		}
		holder, wait := f.find(r)
		if l.remote(r, wait, holder != nobody); holder != nobody {
			l.fetch(r.Client, holder)
		}
	}
	// A hit for a peer keeps an object in the holder's cache too.
	if holder := s.anyHolder(r.Object); !local && holder != nobody {
		s.use(holder, r)
	}
	s.use(r.Client, r)
}

// try asks supposed holders in turn, from the last, and returns the first that has the object.
func (s *site) try(l *ledger, r trace.Request, supposed []int32) (holder int32, wait time.Duration) {
	for _, node := range slices.Backward(supposed[max(0, len(supposed)-maxTries):]) {
		if s.held[node][r.Object] {
			return node, wait
		}
		if node != r.Client {
			l.falseHits++
			wait += l.ask(r.Client, node)
		}
	}
	return nobody, wait
}
