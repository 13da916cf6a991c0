package mesh

import (
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/kadcache/kadcache/dht/internal/wire"
)

// Describe names peers for the wire, with the addresses that h knows.
func Describe(h host.Host, ids []peer.ID) (peers []wire.Peer) {
	for _, id := range ids {
		p := wire.Peer{ID: string(id)}
		for _, addr := range wire.Limit(h.Peerstore().Addrs(id), wire.MaxAddrs) {
			p.Addrs = append(p.Addrs, addr.Bytes())
		}
		peers = append(peers, p)
	}
	return peers
}

// Named reads at most limit peers from the wire, passing over what is malformed.
func Named(peers []wire.Peer, limit int) (infos []peer.AddrInfo) {
	for _, p := range wire.Limit(peers, limit) {
		id, err := peer.IDFromBytes([]byte(p.ID))
		if err != nil {
			continue
		}
		info := peer.AddrInfo{ID: id}
		for _, raw := range wire.Limit(p.Addrs, wire.MaxAddrs) {
			if addr, err := ma.NewMultiaddrBytes(raw); err == nil {
				info.Addrs = append(info.Addrs, addr)
			}
		}
		infos = append(infos, info)
	}
	return infos
}
