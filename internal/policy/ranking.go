package policy

import (
	"container/heap"
	"iter"
)

// ranking is any policy that admits everything and evicts in a total order.
type ranking struct {
	all      nodeHeap
	frontier nodeHeap // scratch for candidates
}

func newRanking(before func(a, b *node) bool) *ranking {
	return &ranking{all: nodeHeap{before: before, owner: true}, frontier: nodeHeap{before: before}}
}

func (r *ranking) add(n *node)                { heap.Push(&r.all, n) }
func (r *ranking) hit(n *node)                { heap.Fix(&r.all, int(n.position)) }
func (r *ranking) resized(n *node, _ int64)   { heap.Fix(&r.all, int(n.position)) }
func (r *ranking) remove(n *node, _ bool)     { heap.Remove(&r.all, int(n.position)) }
func (r *ranking) admits(*node, []*node) bool { return true }

// candidates walks the heap in order without changing it: the next node is
// always a child of one already yielded.
func (r *ranking) candidates() iter.Seq[*node] {
	return func(yield func(*node) bool) {
		nodes := r.all.nodes
		r.frontier.nodes = append(r.frontier.nodes[:0], nodes[:min(1, len(nodes))]...)
		for r.frontier.Len() > 0 {
			n := heap.Pop(&r.frontier).(*node)
			if !yield(n) {
				return
			}
			first := 2*int(n.position) + 1
			for child := first; child < min(first+2, len(nodes)); child++ {
				heap.Push(&r.frontier, nodes[child])
			}
		}
	}
}

type nodeHeap struct {
	nodes  []*node
	before func(a, b *node) bool
	owner  bool // whether node.position refers to this heap
}

func (h *nodeHeap) Len() int           { return len(h.nodes) }
func (h *nodeHeap) Less(i, j int) bool { return h.before(h.nodes[i], h.nodes[j]) }

func (h *nodeHeap) Swap(i, j int) {
	h.nodes[i], h.nodes[j] = h.nodes[j], h.nodes[i]
	if h.owner {
		h.nodes[i].position, h.nodes[j].position = int32(i), int32(j)
	}
}

func (h *nodeHeap) Push(x any) {
	n := x.(*node)
	if h.owner {
		n.position = int32(len(h.nodes))
	}
	h.nodes = append(h.nodes, n)
}

func (h *nodeHeap) Pop() any {
	last := len(h.nodes) - 1
	n := h.nodes[last]
	h.nodes[last] = nil
	h.nodes = h.nodes[:last]
	return n
}
