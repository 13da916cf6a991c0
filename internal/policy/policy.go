// Package policy decides what a bounded cache keeps. It does no I/O, takes no
// locks and reads no clock, so a node and a simulator run the same code.
package policy

import (
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"
)

// Item is all that a policy knows of an object.
type Item struct {
	Key   uint64 // the same each time the object is offered, so a policy may remember it
	Size  int64  // bytes charged now
	Whole int64  // bytes that an object still arriving will reach, or 0 if not known
	Cost  time.Duration
}

// History is how an item has been used. Times are Unix nanoseconds.
type History struct {
	Added, Used int64
	Uses        uint32
}

// Config bounds a cache.
type Config struct {
	Bytes   int64
	Entries int // 0 for no bound
	// Objective is what an adaptive policy aims for: hits (the default), bytes or latency.
	Objective string
	// Pinned reports the items that must not be evicted now. It may be nil.
	Pinned func(key uint64) bool
}

// policy is one replacement algorithm. Cache does the accounting, and brings a
// node's History up to date before it calls.
type policy interface {
	add(n *node)
	hit(n *node)
	resized(n *node, was int64)
	remove(n *node, evicted bool)
	// candidates yields the nodes, first to go first. The caller may evict none of them.
	candidates() iter.Seq[*node]
	// admits says whether n is worth its victims. It sees every item that is
	// offered and could fit; victims is empty while there is room.
	admits(n *node, victims []*node) bool
}

type node struct {
	Item
	added, used int64
	uses        uint32
	position    int32 // for the policy's use
}

// Names returns the names that New accepts.
func Names() []string { return []string{"fifo", "lru", "lfu"} }

// Objectives returns the values of Config.Objective.
func Objectives() []string { return []string{"hits", "bytes", "latency"} }

// New returns an empty cache run by the named policy, or by LRU if name is empty.
func New(name string, cfg Config) (*Cache, error) {
	if cfg.Objective != "" && !slices.Contains(Objectives(), cfg.Objective) {
		return nil, fmt.Errorf("%q is not an objective; use one of %s", cfg.Objective, strings.Join(Objectives(), ", "))
	}
	c := &Cache{cfg: cfg, nodes: map[uint64]*node{}}
	switch name {
	case "fifo":
		c.policy = newRanking(func(a, b *node) bool { return a.added < b.added })
	case "lru", "":
		c.policy = newRanking(func(a, b *node) bool { return a.used < b.used })
	case "lfu":
		c.policy = newRanking(func(a, b *node) bool { return a.uses < b.uses || a.uses == b.uses && a.added < b.added })
	default:
		return nil, fmt.Errorf("%q is not a replacement policy; use one of %s", name, strings.Join(Names(), ", "))
	}
	return c, nil
}
