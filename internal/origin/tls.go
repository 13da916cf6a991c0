package origin

import (
	"context"
	"crypto/tls"
	"net"

	"github.com/kadcache/kadcache/internal/object"
)

// upgradeKey marks the context of a request that HTTP/2 cannot carry.
type upgradeKey struct{}

func (d *Direct) dialTLS(ctx context.Context, address string, client object.Scope) (net.Conn, error) {
	conn, err := d.Dial(ctx, address, client)
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(address)
	config := &tls.Config{ServerName: host, RootCAs: d.config.Roots, ClientSessionCache: d.sessions, NextProtos: []string{"h2", "http/1.1"}}
	if ctx.Value(upgradeKey{}) != nil {
		config.NextProtos = []string{"http/1.1"}
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	secure := tls.Client(conn, config)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, err
	}
	if secure.ConnectionState().NegotiatedProtocol == "h2" {
		return secure, nil
	}
	return &tap{Conn: secure}, nil
}
