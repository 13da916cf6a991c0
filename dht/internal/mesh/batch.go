package mesh

import (
	"context"
	"net"
	"sync"
	"sync/atomic"

	pool "github.com/libp2p/go-buffer-pool"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

const (
	// oneRecord fits the first and smallest records of a TLS connection.
	oneRecord = 1 << 10
	readAhead = 128 << 10
)

// batchedTLS is libp2p's TLS, unchanged on the wire, with one system call for
// many records. crypto/tls makes one for each, and each wakes the other end.
type batchedTLS struct{ sec.SecureTransport }

func newBatchedTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (*batchedTLS, error) {
	transport, err := libp2ptls.New(id, key, muxers)
	return &batchedTLS{transport}, err
}

func (t *batchedTLS) SecureInbound(ctx context.Context, insecure net.Conn, p peer.ID) (sec.SecureConn, error) {
	below := &batcher{Conn: insecure}
	return below.under(t.SecureTransport.SecureInbound(ctx, below, p))
}

func (t *batchedTLS) SecureOutbound(ctx context.Context, insecure net.Conn, p peer.ID) (sec.SecureConn, error) {
	below := &batcher{Conn: insecure}
	return below.under(t.SecureTransport.SecureOutbound(ctx, below, p))
}

// batcher lies under a TLS connection, which reads once at a time and writes
// once at a time. While idle it holds no buffer.
type batcher struct {
	net.Conn
	holding atomic.Bool
	held    pool.Buffer

	busy          bool   // the last read filled its buffer, so more is waiting
	buffer, ahead []byte // ahead is the unread part of buffer
}

func (b *batcher) under(conn sec.SecureConn, err error) (sec.SecureConn, error) {
	if err != nil {
		return nil, err
	}
	return &batchedConn{SecureConn: conn, below: b}, nil
}

func (b *batcher) Write(p []byte) (int, error) {
	holding := b.holding.Load()
	if !holding && b.held.Len() == 0 {
		return b.Conn.Write(p)
	}
	if _, _ = b.held.Write(p); holding {
		return len(p), nil
	}
	defer b.held.Reset()
	if _, err := b.Conn.Write(b.held.Bytes()); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (b *batcher) Read(p []byte) (int, error) {
	if len(b.ahead) == 0 && !b.busy {
		n, err := b.Conn.Read(p)
		b.busy = n == len(p)
		return n, err
	}
	var err error
	if len(b.ahead) == 0 {
		var n int
		b.buffer = pool.Get(readAhead)
		n, err = b.Conn.Read(b.buffer)
		b.ahead, b.busy = b.buffer[:n], n == readAhead
	}
	n := copy(p, b.ahead)
	if b.ahead = b.ahead[n:]; len(b.ahead) > 0 {
		return n, nil // a connection that has failed fails again
	}
	pool.Put(b.buffer)
	b.buffer, b.ahead = nil, nil
	return n, err
}

// batchedConn lies above the TLS connection.
type batchedConn struct {
	sec.SecureConn
	below   *batcher
	writing sync.Mutex
}

// Write holds back the records of all but the last byte. They leave with that
// byte's, within a TLS write, which Close knows how to interrupt.
func (c *batchedConn) Write(p []byte) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	if len(p) <= oneRecord {
		return c.SecureConn.Write(p)
	}
	c.below.holding.Store(true)
	_, err := c.SecureConn.Write(p[:len(p)-1])
	if c.below.holding.Store(false); err == nil {
		_, err = c.SecureConn.Write(p[len(p)-1:])
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}
