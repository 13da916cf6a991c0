package sim

import (
	"cmp"
	"iter"
	"runtime"
	"slices"
	"sync"

	"github.com/kadcache/kadcache/internal/lab/trace"
)

// batchSize is long enough that a model's tables stay in the processor's cache for a while.
const batchSize = 1 << 15

// Run gives every request to every model in one pass, on all cores.
func Run(requests iter.Seq[trace.Request], models ...*Model) {
	var batch []trace.Request
	for r := range requests {
		if batch = append(batch, r); len(batch) == batchSize {
			serveAll(batch, models)
			batch = batch[:0]
		}
	}
	serveAll(batch, models)
}

func serveAll(batch []trace.Request, models []*Model) {
	var workers sync.WaitGroup
	cores := make(chan struct{}, runtime.GOMAXPROCS(0))
	for _, m := range models {
		cores <- struct{}{}
		workers.Go(func() {
			defer func() { <-cores }()
			for _, r := range batch {
				m.Serve(r)
			}
		})
	}
	workers.Wait()
}

// Run models each combination on the logs. It reads them as a stream, unless a
// size is relative: then it must see them all first, and keeps the requests.
func (s Sweep) Run(logs *trace.Reader) ([]Result, error) {
	requests := logs.All()
	if s.Relative() {
		requests = slices.Values(slices.Collect(requests))
	}
	configs, err := s.Configs(logs.Summary().ObjectBytes)
	if err = cmp.Or(logs.Err(), err); err != nil {
		return nil, err
	}
	models := make([]*Model, len(configs))
	for i, c := range configs {
		models[i] = &Model{cfg: c}
	}
	Run(requests, models...)
	clients, results := logs.Summary().ClientNames, make([]Result, len(models))
	for i, m := range models {
		results[i] = m.Result(clients)
	}
	return results, logs.Err()
}

// MostHits returns the hits of one unlimited cache for all clients.
func MostHits(requests []trace.Request) float64 {
	m := &Model{cfg: Config{Mode: Central, DiskSize: Unlimited, DiskAlgo: "fifo"}}
	Run(slices.Values(requests), m)
	return m.Result(nil).Hits
}
