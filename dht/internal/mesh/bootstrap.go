package mesh

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

// complainAfter is the number of refusals in a row after which a seed is
// taken to be set up wrongly, and not just starting or stopping.
const complainAfter = 3

const seedTimeout = 5 * time.Second

var (
	errOtherSwarm = errors.New("it accepts connections but completes no handshake; check that it is a kadcache peer port and that both machines have the same swarm.key")
	errOtherID    = errors.New("another peer answers there; correct or remove the /p2p/ part of the address")
	errBeyond     = errors.New("this node listens only on loopback; add a --p2p-listen address on the network")
)

// seedLoop finds out who is at s, and again whenever that peer is no member.
func (m *Mesh) seedLoop(ctx context.Context, s seed) {
	if m.loopbackOnly && !s.isLoopback() {
		m.log.Warn("skipping a bootstrap peer", "addr", s.String(), "err", errBeyond)
		return
	}
	for {
		id := m.awaitSeed(ctx, s)
		pause := quickRetry
		if id == m.self.id {
			pause = refreshPeriod // one list often serves all machines
		}
		for sleep(ctx, pause, nil) && m.IsMember(id) {
			pause = 2 * quickRetry
		}
		if ctx.Err() != nil {
			return
		}
	}
}

func (s seed) isLoopback() bool {
	ip, err := netip.ParseAddr(s.host)
	return s.host == "localhost" || err == nil && ip.IsLoopback()
}

// awaitSeed tries s until a member answers there or ctx ends.
func (m *Mesh) awaitSeed(ctx context.Context, s seed) peer.ID {
	start, refusals := time.Now(), 0
	for failures := 0; ; failures++ {
		id, err := m.trySeed(ctx, s)
		if err == nil || ctx.Err() != nil {
			return id
		}
		if failures == 0 {
			m.log.Debug("a bootstrap peer does not answer", "addr", s.String(), "err", err)
			m.seedsDown.Add(1)
			defer m.seedsDown.Add(-1)
		}
		if errors.Is(err, errOtherSwarm) || errors.Is(err, errOtherID) {
			if refusals++; refusals == complainAfter {
				m.log.Warn("cannot join through a bootstrap peer", "addr", s.String(), "err", err)
			}
		}
		limit := quickRetry
		if m.memberCount() > 0 && time.Since(start) > quickPeriod {
			limit = slowRetry
		}
		if !sleep(ctx, retryDelay(failures, limit), nil) {
			return ""
		}
	}
}

// trySeed tries all of a name's addresses at once, since some may be dead ends.
func (m *Mesh) trySeed(ctx context.Context, s seed) (peer.ID, error) {
	ctx, cancel := context.WithTimeout(ctx, seedTimeout)
	defer cancel()
	addrs, err := m.resolve(ctx, s)
	if err != nil {
		return "", err
	}
	type answer struct {
		id  peer.ID
		at  netip.AddrPort
		err error
	}
	answers := make(chan answer)
	for _, at := range addrs {
		go func() {
			id, err := m.whoIsAt(ctx, at)
			answers <- answer{id, at, err}
		}()
	}
	var found peer.ID
	for range addrs {
		switch a := <-answers; {
		case a.err != nil:
			if !errors.Is(err, errOtherSwarm) && !errors.Is(err, errOtherID) {
				err = a.err
			}
		case s.id != "" && a.id != s.id:
			err = errOtherID
		default:
			m.sight(a.id, []netip.AddrPort{a.at}, byUser)
			if found == "" || found == m.self.id {
				found = a.id
			}
		}
	}
	if found == "" {
		return "", err
	}
	return found, nil
}

// resolve returns at least one address, or an error.
func (m *Mesh) resolve(ctx context.Context, s seed) ([]netip.AddrPort, error) {
	ips := []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	if s.host != "localhost" { // which some systems would ask a DNS server for
		var err error
		if ips, err = net.DefaultResolver.LookupNetIP(ctx, s.network, s.host); err != nil {
			return nil, err
		}
	}
	var addrs []netip.AddrPort
	for _, ip := range ips {
		if at := netip.AddrPortFrom(ip.Unmap(), s.port); m.mayDial(at) && !slices.Contains(addrs, at) {
			addrs = append(addrs, at)
		}
	}
	if len(addrs) == 0 {
		return nil, errors.New("it has no address that can be dialled")
	}
	return addrs[:min(len(addrs), maxContactAddrs)], nil
}

// whoIsAt learns a peer's ID. libp2p cannot dial without one, but a handshake
// that expects the wrong ID reports the right one, and only a holder of the
// swarm key gets that far.
func (m *Mesh) whoIsAt(ctx context.Context, at netip.AddrPort) (peer.ID, error) {
	addr := multiaddr(at)
	tcp := m.swarm.Load().TransportForDialing(addr)
	if tcp == nil {
		return "", net.ErrClosed
	}
	conn, err := tcp.Dial(ctx, addr, "nobody")
	if mismatch, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return mismatch.Actual, nil
	}
	if opErr, ok := errors.AsType[*net.OpError](err); ok && opErr.Op == "dial" {
		return "", err
	}
	if err == nil {
		_ = conn.Close()
	}
	return "", errOtherSwarm
}
