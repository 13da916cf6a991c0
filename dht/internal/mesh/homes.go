package mesh

import (
	"encoding/binary"
	"math/bits"
	"slices"

	kbucket "github.com/libp2p/go-libp2p-kbucket"
	"github.com/libp2p/go-libp2p/core/peer"
)

// point is a position in Kademlia's key space, most significant word first.
type point [4]uint64

func pointOf(key *[32]byte) (p point) {
	for i := range p {
		p[i] = binary.BigEndian.Uint64(key[8*i:])
	}
	return p
}

// nearer reports whether a is strictly nearer to p than b is.
func (p *point) nearer(a, b *point) bool {
	for i := range p {
		if a[i] != b[i] {
			return a[i]^p[i] < b[i]^p[i]
		}
	}
	return false
}

// bucketCount is where buckets are cut off: kbucket makes no keys for deeper ones.
const bucketCount = 16

// bucket is the number of leading bits that p and other share.
func (p *point) bucket(other *point) int {
	return min(bits.LeadingZeros64(p[0]^other[0]), bucketCount-1)
}

type place struct {
	id peer.ID
	at point
}

func placeOf(p peer.ID) place {
	return place{p, pointOf((*[32]byte)(kbucket.ConvertPeerID(p)))}
}

// view is the membership at one moment. It never changes, so readers take no lock.
type view struct {
	members map[peer.ID]standing
	homes   []place // self and the members that are not suspect
	buckets [bucketCount]int
}

type standing struct {
	at      point
	suspect bool
}

// publish makes a change to m.members visible. The caller holds m.mu.
func (m *Mesh) publish() {
	v := &view{members: make(map[peer.ID]standing, len(m.members))}
	v.homes = append(make([]place, 0, len(m.members)+1), m.self)
	for id, member := range m.members {
		v.members[id] = standing{member.at, member.suspect}
		v.buckets[m.self.at.bucket(&member.at)]++
		if !member.suspect {
			v.homes = append(v.homes, member.place)
		}
	}
	m.view.Store(v)
}

// Nearest returns the n nodes that are XOR-closest to key, nearest first,
// among this node and the members that are not suspect.
func (m *Mesh) Nearest(key [32]byte, n int) []peer.ID {
	if n <= 0 {
		return nil
	}
	target, homes := pointOf(&key), m.view.Load().homes
	best := make([]*place, 0, 8)
	for i := range homes {
		rank := len(best)
		for rank > 0 && target.nearer(&homes[i].at, &best[rank-1].at) {
			rank--
		}
		if rank < n {
			best = slices.Insert(best[:min(len(best), n-1)], rank, &homes[i])
		}
	}
	ids := make([]peer.ID, len(best))
	for i, home := range best {
		ids[i] = home.id
	}
	return ids
}

// Nearer reports whether a is strictly closer to key than b. Neither need be a member.
func (m *Mesh) Nearer(key [32]byte, a, b peer.ID) bool {
	target, atA, atB := pointOf(&key), m.locate(a), m.locate(b)
	return target.nearer(&atA, &atB)
}

func (m *Mesh) locate(p peer.ID) point {
	if p == m.self.id {
		return m.self.at
	}
	if member, ok := m.view.Load().members[p]; ok {
		return member.at
	}
	return placeOf(p).at
}
