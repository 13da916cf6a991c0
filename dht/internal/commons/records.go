package commons

import (
	"context"
	"path"
	"strings"
	"sync"

	"github.com/hashicorp/golang-lru/simplelru"
	"github.com/ipfs/go-datastore"
	"github.com/ipfs/go-datastore/query"
)

// Bounds on the provider records that strangers can make this node keep.
const (
	maxRecords        = 50_000
	maxRecordsPerKey  = 32
	maxRecordsPerPeer = 2_000
)

// recordStore is the datastore of kad-dht's provider records, whose keys are
// /providers/KEY/PEER. A record past a bound is dropped, so a flood cannot push
// out what is there. It is safe for concurrent use.
type recordStore struct {
	datastore.NullDatastore // for the methods that kad-dht does not call

	mu      sync.Mutex // guards the fields below
	records map[string]map[string][]byte
	perPeer map[string]int
	total   int
}

func newRecordStore() *recordStore {
	return &recordStore{records: map[string]map[string][]byte{}, perPeer: map[string]int{}}
}

func (s *recordStore) Put(_ context.Context, k datastore.Key, value []byte) error {
	key, provider := path.Split(k.String())
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.records[key][provider]; !known {
		if s.total >= maxRecords || len(s.records[key]) >= maxRecordsPerKey || s.perPeer[provider] >= maxRecordsPerPeer {
			return nil
		}
		if s.records[key] == nil {
			s.records[key] = map[string][]byte{}
		}
		s.total++
		s.perPeer[provider]++
	}
	s.records[key][provider] = value
	return nil
}

func (s *recordStore) Delete(_ context.Context, k datastore.Key) error {
	key, provider := path.Split(k.String())
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.records[key][provider]; !known {
		return nil
	}
	if delete(s.records[key], provider); len(s.records[key]) == 0 {
		delete(s.records, key)
	}
	if s.perPeer[provider]--; s.perPeer[provider] == 0 {
		delete(s.perPeer, provider)
	}
	s.total--
	return nil
}

// Query takes the two prefixes that kad-dht uses: that of one key, and that of all.
func (s *recordStore) Query(_ context.Context, q query.Query) (query.Results, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	records := s.records
	if key := datastore.NewKey(q.Prefix).String() + "/"; strings.Count(key, "/") > 2 {
		records = map[string]map[string][]byte{key: s.records[key]}
	}
	var entries []query.Entry
	for key, providers := range records {
		for provider, value := range providers {
			entries = append(entries, query.Entry{Key: key + provider, Value: value})
		}
	}
	return query.ResultsWithEntries(q, entries), nil
}

func (s *recordStore) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(s), nil
}

// forgetful stands in for kad-dht's cache of provider sets, which would let one key's set grow without bound.
type forgetful struct{ simplelru.LRUCache }

func (forgetful) Add(_, _ any) bool { return false }

func noCache() simplelru.LRUCache {
	cache, _ := simplelru.NewLRU(1, nil) // fails only for a size below one
	return forgetful{cache}
}

// Records counts the provider records that this node has written down.
func (n *Network) Records() int {
	n.store.mu.Lock()
	defer n.store.mu.Unlock()
	return n.store.total
}
