package mesh

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"
)

// imagined is a Mesh with no host: ids[0] is itself and the rest are members.
func imagined(ids ...peer.ID) *Mesh {
	m := &Mesh{self: placeOf(ids[0]), members: map[peer.ID]*member{}, contacts: map[peer.ID]*contact{}}
	for _, id := range ids[1:] {
		m.members[id] = &member{place: placeOf(id)}
	}
	m.publish()
	m.local.Store(&localNet{})
	return m
}

func someIDs(n int) (ids []peer.ID) {
	for i := range n {
		ids = append(ids, peer.ID(fmt.Sprint("peer", i)))
	}
	return ids
}

func TestNearestAgreesWithKbucket(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ids := someIDs(rapid.IntRange(1, 60).Draw(t, "nodes"))
		key := sha256.Sum256([]byte(rapid.String().Draw(t, "key")))
		n := rapid.IntRange(0, 70).Draw(t, "n")
		m := imagined(ids...)
		want := kbucket.SortClosestPeers(ids, key[:])
		if got := m.Nearest(key, n); !slices.Equal(got, want[:min(n, len(want))]) {
			t.Fatalf("got %v, want the first %d of %v", got, n, want)
		}
		all := kbucket.SortClosestPeers(append(ids, "stranger"), key[:])
		i, j := rapid.IntRange(0, len(ids)).Draw(t, "i"), rapid.IntRange(0, len(ids)).Draw(t, "j")
		if got := m.Nearer(key, all[i], all[j]); got != (i < j) {
			t.Fatalf("Nearer(rank %d, rank %d) = %v", i, j, got)
		}
	})
}

func BenchmarkNearest(b *testing.B) {
	for _, n := range []int{36, 200} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			m := imagined(someIDs(n)...)
			var key [32]byte
			for b.Loop() {
				key[0]++
				key[1] += 7
				m.Nearest(key, 2)
			}
		})
	}
}
