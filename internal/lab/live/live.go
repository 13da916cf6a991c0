// Package live replays a trace through real processes, one for each client,
// against a stand-in origin. Nothing leaves loopback: a request names its
// object by number, and the trace's URLs are never used.
package live

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kadcache/kadcache/internal/lab/sim"
	"github.com/kadcache/kadcache/internal/lab/trace"
)

const (
	maxNodes = 200
	// maxParallel is how many requests a client has open at once, as in a browser.
	maxParallel = 6
)

// Config describes a replay.
type Config struct {
	Program   string  `json:"-"`          // the kadcache binary
	TimeScale float64 `json:"time_scale"` // divides the trace's gaps and the origin's delays
	Stay      bool    `json:"stay"`       // keep a client's node after its last request
	Repeats   int     `json:"repeats"`
	// Answered, if not nil, is told of each request, one call at a time. Runs count from 1.
	Answered func(run int, r trace.Request, a sim.Answer) `json:"-"`
}

// Check reports what is wrong with a Config.
func (c Config) Check() error {
	if !(c.TimeScale >= 0.001 && c.TimeScale <= 1e15) {
		return errors.New("--time-scale is out of range; give 1 for real time, or 1000 for a thousand times as fast")
	}
	if c.Repeats < 1 {
		return errors.New("--repeats is out of range; give 1 or more")
	}
	return nil
}

// Run replays the requests on new nodes for each repeat, and returns the mean.
func Run(ctx context.Context, cfg Config, caches sim.Config, requests []trace.Request, clients []string) (sim.Result, error) {
	if err := errors.Join(cfg.Check(), caches.Check()); err != nil {
		return sim.Result{}, err
	}
	if len(clients) > maxNodes && caches.Mode != sim.Central {
		return sim.Result{}, fmt.Errorf("the log has %d clients, and --live starts at most %d processes; use part of the log, or drop --live", len(clients), maxNodes)
	}
	origin, err := startOrigin(requests)
	if err != nil {
		return sim.Result{}, err
	}
	defer origin.close()
	tally := &sim.Tally{Runs: cfg.Repeats}
	for run := 1; run <= cfg.Repeats; run++ {
		site, err := startSite(ctx, cfg.Program, caches, len(clients))
		if err == nil {
			r := &replay{Config: cfg, run: run, site: site, origin: origin, clients: make([]client, len(clients)), tally: tally}
			err = r.play(ctx, requests)
		}
		if site.close(); err != nil {
			return sim.Result{}, err
		}
	}
	return tally.Result(caches, clients), nil
}

type replay struct {
	Config
	run     int
	site    *site
	origin  *origin
	clients []client

	mu    sync.Mutex // guards tally and calls of Answered
	tally *sim.Tally
}

type client struct {
	left      int   // requests not yet begun
	busyUntil int64 // by the trace
	parallel  int   // requests begun since it was last idle
	open      sync.WaitGroup
}

// play begins requests in the order of the trace. When the machine cannot keep
// up, all clients fall behind together, so the time scale changes no order.
func (r *replay) play(ctx context.Context, requests []trace.Request) error {
	for _, q := range requests {
		r.clients[q.Client].left++
	}
	began := time.Now()
	for _, q := range requests {
		c := &r.clients[q.Client]
		if q.Time >= c.busyUntil || c.parallel == maxParallel {
			c.open.Wait()
			c.parallel = 0
		}
		if sleep(ctx, time.Until(began.Add(r.scaled(time.Duration(q.Time-requests[0].Time))))); ctx.Err() != nil || r.site.failure() != nil {
			break
		}
		c.left, c.parallel, c.busyUntil = c.left-1, c.parallel+1, max(c.busyUntil, q.Time+int64(q.Cost))
		c.open.Go(func() { r.ask(ctx, q) })
		if c.left == 0 && !r.Stay && r.site.swarm {
			c.open.Wait()
			r.leave(ctx, q.Client)
		}
	}
	for i := range r.clients {
		r.clients[i].open.Wait()
	}
	if ctx.Err() != nil {
		return errors.New("interrupted; the nodes have been stopped and their files removed")
	}
	for i := range r.site.nodes {
		r.leave(ctx, int32(i))
	}
	return r.site.failure()
}

func (r *replay) scaled(d time.Duration) time.Duration {
	return time.Duration(float64(d) / r.TimeScale)
}

func (r *replay) ask(ctx context.Context, q trace.Request) {
	began := time.Now()
	source := r.origin.fetch(ctx, r.site.nodeOf(q.Client).transport, q, r.scaled(q.Cost))
	a := sim.Answer{Source: source, Holder: -1, Latency: time.Since(began)}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.tally.Add(q, a); r.Answered != nil {
		r.Answered(r.run, q, a)
	}
}

// leave notes what a node has done for its peers, and kills it.
func (r *replay) leave(ctx context.Context, client int32) {
	n := r.site.nodeOf(client)
	if n.killed.Load() {
		return
	}
	status := n.status(ctx)
	n.kill()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.tally.AddServed(client, status.PeerRequests, status.PeerBytesSent)
}

func sleep(ctx context.Context, d time.Duration) {
	// A timer takes longer than a shorter wait would.
	if d >= 100*time.Microsecond {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
}
