package origin

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"github.com/kadcache/kadcache/internal/object"
	"github.com/kadcache/kadcache/internal/outcome"
)

const dialTimeout = 10 * time.Second

// Dial connects to HOST:PORT. The scope is judged on the address about to be
// dialled, so no DNS answer can lead a client past it.
func (d *Direct) Dial(ctx context.Context, address string, client object.Scope) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	if fixed, ok := d.config.Resolve[strings.TrimSuffix(host, ".")]; ok {
		address = net.JoinHostPort(fixed.String(), port)
	}
	dialer := net.Dialer{Timeout: dialTimeout, Control: func(_, address string, _ syscall.RawConn) error {
		if addr, _ := netip.ParseAddrPort(address); object.ScopeOfAddr(addr.Addr()) < client {
			return &Error{Status: http.StatusForbidden, Reason: outcome.Forbidden,
				Advice: "Leave such addresses out of the client's proxy settings.",
				Err:    errors.New("the address is local to the proxy's machine, and this client is on another")}
		}
		return nil
	}}
	return dialer.DialContext(ctx, "tcp", address)
}
