package mesh

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"

	ma "github.com/multiformats/go-multiaddr"
)

const (
	defaultPort = 4128

	windowsAddrInUse = syscall.Errno(10048)
)

type listenAddr struct {
	netip.AddrPort
	optional bool // the machine may lack this address family
}

func parseListen(texts []string) ([]listenAddr, error) {
	if len(texts) == 0 {
		return []listenAddr{
			{AddrPort: netip.AddrPortFrom(netip.IPv4Unspecified(), defaultPort)},
			{AddrPort: netip.AddrPortFrom(netip.IPv6Unspecified(), defaultPort), optional: true},
		}, nil
	}
	var addrs []listenAddr
	for _, text := range texts {
		parsed, _ := ma.NewMultiaddr(strings.TrimSpace(text)) // endpoint refuses the nil that an error leaves
		at, ok := endpoint(parsed)
		if !ok {
			return nil, fmt.Errorf("--p2p-listen %q is not a TCP multiaddr; write it like /ip4/0.0.0.0/tcp/%d", text, defaultPort)
		}
		if addr := (listenAddr{AddrPort: at}); at.Port() == 0 || !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	return addrs, nil
}

func allLoopback(addrs []listenAddr) bool {
	return !slices.ContainsFunc(addrs, func(a listenAddr) bool { return !a.Addr().IsLoopback() })
}

// listen binds one address at a time, because libp2p is content when any binds.
func (m *Mesh) listen(addrs []listenAddr) error {
	for _, addr := range addrs {
		err := m.swarm.Load().AddListenAddr(multiaddr(addr.AddrPort))
		if err == nil {
			continue
		}
		if sysErr, ok := errors.AsType[*os.SyscallError](err); ok {
			err = sysErr.Err
		}
		var remedy string
		switch {
		case errors.Is(err, syscall.EADDRINUSE), errors.Is(err, windowsAddrInUse):
			remedy = "stop the program that has the port (another kadcache?) or choose another with --p2p-listen /ip4/0.0.0.0/tcp/PORT"
		case addr.optional:
			m.log.Debug("not listening for peers", "addr", addr.AddrPort, "err", err)
			continue
		case errors.Is(err, fs.ErrPermission):
			remedy = "give --p2p-listen a port above 1023"
		default:
			remedy = "give --p2p-listen one of this machine's addresses, or /ip4/0.0.0.0/tcp/PORT for all"
		}
		return fmt.Errorf("cannot listen for peers on %s: %w; %s", addr.AddrPort, err, remedy)
	}
	return nil
}

// Addrs returns the multiaddrs, with /p2p/ID, at which others can dial this
// node: the LAN's first, then those of VPNs and containers, loopback last.
func (m *Mesh) Addrs() []string {
	addrs := []string{}
	for _, at := range m.ownAddrs() {
		addrs = append(addrs, multiaddr(at).String()+"/p2p/"+m.self.id.String())
	}
	return addrs
}

func (m *Mesh) ownAddrs() []netip.AddrPort {
	sw := m.swarm.Load()
	if sw == nil {
		return nil
	}
	own := m.local.Load().own
	var addrs []netip.AddrPort
	for _, at := range endpoints(sw.ListenAddresses()) {
		if !at.Addr().IsUnspecified() {
			addrs = append(addrs, at)
			continue
		}
		for _, ip := range own {
			if ip.Is4() == at.Addr().Is4() && (ip.Is4() || !ip.IsLinkLocalUnicast()) {
				addrs = append(addrs, netip.AddrPortFrom(ip, at.Port()))
			}
		}
	}
	rank := func(at netip.AddrPort) int {
		if i := slices.Index(own, at.Addr()); i >= 0 {
			return i
		}
		return len(own)
	}
	slices.SortFunc(addrs, func(a, b netip.AddrPort) int {
		if d := rank(a) - rank(b); d != 0 {
			return d
		}
		return a.Compare(b)
	})
	return addrs
}

// endpoint reads /ip4/…/tcp/… or /ip6/…/tcp/…, the only addresses that a
// private swarm uses.
func endpoint(addr ma.Multiaddr) (netip.AddrPort, bool) {
	if len(addr) != 2 || addr[0].Code() != ma.P_IP4 && addr[0].Code() != ma.P_IP6 || addr[1].Code() != ma.P_TCP {
		return netip.AddrPort{}, false
	}
	ip, ok := netip.AddrFromSlice(addr[0].RawValue())
	port := addr[1].RawValue()
	return netip.AddrPortFrom(ip.Unmap(), uint16(port[0])<<8|uint16(port[1])), ok
}

func endpoints(addrs []ma.Multiaddr) []netip.AddrPort {
	var all []netip.AddrPort
	for _, addr := range addrs {
		if at, ok := endpoint(addr); ok {
			all = append(all, at)
		}
	}
	return all
}

func multiaddr(at netip.AddrPort) ma.Multiaddr {
	family := "ip6"
	if at.Addr().Is4() {
		family = "ip4"
	}
	addr, _ := ma.NewMultiaddr(fmt.Sprintf("/%s/%s/tcp/%d", family, at.Addr().WithZone(""), at.Port())) // a valid address always parses
	return addr
}

func multiaddrs(all []netip.AddrPort) []ma.Multiaddr {
	addrs := make([]ma.Multiaddr, len(all))
	for i, at := range all {
		addrs[i] = multiaddr(at)
	}
	return addrs
}
