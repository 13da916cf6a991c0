package mesh

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

func need[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type countedConn struct {
	net.Conn
	writes atomic.Int64
}

func (c *countedConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

// batchedAndStock connects our TLS to libp2p's own.
func batchedAndStock(t *testing.T) (batched, stock sec.SecureConn, socket *countedConn) {
	ours, _, _ := crypto.GenerateEd25519Key(nil)
	theirs, _, _ := crypto.GenerateEd25519Key(nil)
	listener := need(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	accepted := make(chan sec.SecureConn)
	go func() {
		accepted <- need(need(libp2ptls.New(libp2ptls.ID, theirs, nil)).SecureInbound(t.Context(), need(listener.Accept()), ""))
	}()
	socket = &countedConn{Conn: need(net.Dial("tcp", listener.Addr().String()))}
	batched = need(need(newBatchedTLS(libp2ptls.ID, ours, nil)).SecureOutbound(t.Context(), socket, need(peer.IDFromPrivateKey(theirs))))
	stock = <-accepted
	t.Cleanup(func() { _, _ = batched.Close(), stock.Close() })
	return batched, stock, socket
}

// Whatever the sizes of writes and reads, the stock end echoes the same bytes,
// and each write costs the socket one.
func TestBatchedTLSTalksToStockTLS(t *testing.T) {
	for seed := range uint64(8) {
		batched, stock, socket := batchedAndStock(t)
		go func() { _, _ = io.Copy(stock, stock) }()
		size := func(random *rand.Rand) int { return 1 + random.IntN(1<<random.IntN(19)) }
		sent, writes := make([]byte, 2<<20), make(chan int64, 1)
		_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(sent)
		socket.writes.Store(0)
		go func() {
			var count int64
			for rest, random := sent, rand.New(rand.NewPCG(seed, 1)); len(rest) > 0; count++ {
				rest = rest[need(batched.Write(rest[:min(size(random), len(rest))])):]
			}
			writes <- count
		}()
		got := make([]byte, len(sent))
		for rest, random := got, rand.New(rand.NewPCG(seed, 2)); len(rest) > 0; {
			rest = rest[need(batched.Read(rest[:min(size(random), len(rest))])):]
		}
		if !bytes.Equal(got, sent) {
			t.Errorf("seed %d: other bytes came back", seed)
		}
		if want := <-writes; socket.writes.Load() != want {
			t.Errorf("seed %d: %d writes became %d", seed, want, socket.writes.Load())
		}
	}
}

func TestClosingEndsABlockedBatch(t *testing.T) {
	batched, stock, _ := batchedAndStock(t)
	failed := make(chan error)
	go func() {
		_, err := batched.Write(make([]byte, 64<<20))
		failed <- err
	}()
	need(stock.Read(make([]byte, 1)))
	_ = batched.Close()
	if err := <-failed; err == nil {
		t.Error("a write that nobody read succeeded")
	}
}
