package main

import (
	"context"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
)

// stockTool is an ordinary kad-dht server under the standard /ipfs prefix. It
// stands in for the public bootstrap peers, and prints its address.
func stockTool(ctx context.Context, listen []string) bool {
	host := get(libp2p.New(libp2p.ListenAddrStrings(listen...)))
	defer host.Close()
	defer get(kad.New(host, kad.Mode(kad.ModeServer))).Close()
	fmt.Printf("%s/p2p/%s\n", host.Addrs()[0], host.ID())
	select {
	case <-ctx.Done():
	case <-time.After(time.Hour):
	}
	return true
}
