package mesh

import (
	"testing"
	"time"
)

func TestSwarmClosesAndFallsQuiet(t *testing.T) {
	for name, knows := range map[string]func(int) int{"star": first, "chain": previous} {
		t.Run(name, func(t *testing.T) {
			const n = 36
			nodes := startSwarm(t, n, knows)
			began := time.Now()
			awaitFullMesh(t, nodes...)
			took := time.Since(began)
			awaitQuiet(t, nodes)
			t.Log(took, kadRequests(nodes), len(nodes[5].host.Network().Conns()))
		})
	}
}
