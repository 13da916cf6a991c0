package sim

import (
	"iter"
	"runtime"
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
