package lookup

import (
	"slices"
	"time"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

// What the model takes things to cost. The first three are as in package sim.
const (
	localTime  = 500 * time.Microsecond
	roundTrip  = time.Millisecond
	byteTime   = 10 * time.Nanosecond
	packetTime = 5 * time.Microsecond // to send or receive one of many
)

// ledger counts what one way does.
type ledger struct {
	way   string
	nodes int
	// load is the messages that each node sent or received, beyond everyone,
	// which they all did. The last place is for a server that is no cache.
	load     []int64
	everyone int64

	messages, peerRequests, falseHits int64
	requests, localHits, peerHits     int64
	waited, latency                   float64 // milliseconds
}

func newLedger(way string, nodes int) *ledger {
	return &ledger{way: way, nodes: nodes, load: make([]int64, nodes+1)}
}

func (l *ledger) account() *ledger { return l }

// send counts one message.
func (l *ledger) send(from, to int32) {
	l.messages++
	l.load[from]++
	l.load[to]++
}

// ask counts a request and its reply, and returns the time that they take. A node asks itself for nothing.
func (l *ledger) ask(from, to int32) time.Duration {
	if from == to {
		return 0
	}
	l.peerRequests++
	l.send(from, to)
	l.send(to, from)
	return roundTrip
}

// fetch counts a request for a body and its reply, which are load but no part of finding it.
func (l *ledger) fetch(from, holder int32) {
	l.peerRequests++
	l.load[from] += 2
	l.load[holder] += 2
}

// withAll counts messages between one node and each other, so many with each.
func (l *ledger) withAll(node int32, each int64) {
	others := int64(l.nodes - 1)
	l.messages += each * others
	l.peerRequests += others
	l.everyone += each
	l.load[node] += each * (others - 1)
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

// local records a request that the node's own cache answered.
func (l *ledger) local() {
	l.requests++
	l.localHits++
	l.latency += milliseconds(localTime)
}

// remote records a request that waited for a lookup, and then went to a peer or the origin.
func (l *ledger) remote(r trace.Request, wait time.Duration, hit bool) {
	l.requests++
	l.waited += milliseconds(wait)
	if hit {
		l.peerHits++
		l.latency += milliseconds(wait + roundTrip + time.Duration(r.Bytes)*byteTime)
	} else {
		l.latency += milliseconds(wait + r.Cost)
	}
}

func (l *ledger) result() Result {
	each := func(n int64) float64 { return float64(n) / float64(l.requests) }
	return Result{
		Way: l.way, Nodes: l.nodes, HitRatio: each(l.localHits + l.peerHits), LocalHitRatio: each(l.localHits),
		Messages: each(l.messages), PeerRequests: l.peerRequests, BusiestLoad: each(l.everyone + slices.Max(l.load)), FalseHits: l.falseHits,
		LookupLatency: l.waited / float64(max(1, l.requests-l.localHits)), Latency: l.latency / float64(l.requests),
	}
}
