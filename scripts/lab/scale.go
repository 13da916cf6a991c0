package main

import (
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"time"
)

// huge sends 4 GiB from the origin through one node to another.
func huge(l *lab) {
	const memSize = 64
	nodes, o := l.swarm(2, "--mem-size", fmt.Sprint(memSize, "MiB")), l.origin(0)
	file := o.file(4 << 30)
	for i, name := range []string{"fetcher", "peer"} {
		must(nodes[i].fetchAll(file))
		l.atMost("4 GiB with --mem-size 64MiB: peak MiB of the "+name, nodes[i].peakMemory(), memSize+100)
	}
	l.atMost("4 GiB: copies from the origin", float64(o.sent.Load())/(4<<30), 1)
}

// many restarts a node that holds 100,000 objects, and then 200,000.
func many(l *lab) {
	const step = 100_000
	o, dir, key := l.origin(0), l.dir(), l.swarmKey()
	file := func(i int64) string { return fmt.Sprintf("%s/%d/500", o.url, i) }
	var memory, requests [2]float64
	for round := range int64(2) {
		count := (round + 1) * step
		n := l.node(dir, "--no-p2p", "--no-mem")
		var next atomic.Int64
		each(8, func(int) (err error) {
			for i := next.Add(1); i <= step && err == nil; i = next.Add(1) {
				err = n.fetchAll(file(count - i))
			}
			return err
		})
		n.stop(os.Interrupt)

		home, asked := l.node(l.dir(), "--swarm-key", key), o.requests.Load()
		took := timed(func() {
			n = l.node(dir, "--swarm-key", key, "--bootstrap", home.status().Addrs[0])
			must(n.fetchAll(file(count / 2)))
		})
		l.atMost(fmt.Sprint(count, " objects: seconds from start to the first hit"), took, 2)
		l.atMost(fmt.Sprint(count, " objects: origin requests for that hit"), float64(o.requests.Load()-asked), 0)
		l.await("all are announced", func() bool { return int64(home.status().DirectoryEntries) >= count })
		memory[round], requests[round] = n.peakMemory(), float64(home.status().PeerRequests)
		fmt.Printf("%d objects: peak %.0f MiB, announced in %.0f requests\n", count, memory[round], requests[round])
		n.stop(os.Interrupt)
		home.stop(os.Kill)
	}
	l.atMost("twice the objects: memory grows by", memory[1]/memory[0], 2)
	l.atMost("twice the objects: announcements grow by", requests[1]/requests[0], 2)
}

// morning cuts the power to a whole lab, and starts it again with no bootstrap peer.
func morning(l *lab) {
	o, key := l.origin(0), l.swarmKey()
	nodes, flags, files := make([]*process, crowdSize), make([][]string, crowdSize), make([]string, 10*crowdSize)
	for i := range nodes {
		flags[i] = []string{"--swarm-key", key, "--p2p-listen", fmt.Sprint("/ip4/127.0.0.1/tcp/", freePort())}
		first := strings.Join(nodes[0].addrs(), ",")
		nodes[i] = l.node(l.dir(), append(flags[i], "--bootstrap", first)...)
	}
	for _, n := range nodes {
		l.await("the nodes know each other", func() bool { return n.status().Peers == len(nodes)-1 })
	}
	for i := range files {
		files[i] = o.file(300_000)
		must(nodes[i%len(nodes)].fetchAll(files[i]))
	}
	time.Sleep(3 * time.Second) // the evening
	for _, n := range nodes {
		n.stop(os.Kill)
	}
	for i, n := range nodes {
		nodes[i] = l.node(n.dir, append(flags[i], "--offline")...)
	}
	took := timed(func() {
		for i, file := range files {
			l.await("the hits are back", func() bool { return nodes[(i+1)%len(nodes)].fetchAll(file) == nil })
		}
	})
	l.atMost("after a night: seconds from the last start until all is found", took, 5)
}

// addrs returns a node's multiaddrs, or "none" if there is no node yet.
func (p *process) addrs() []string {
	if p == nil {
		return []string{"none"}
	}
	return p.status().Addrs
}

func freePort() int {
	listener := get(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().(*net.TCPAddr).Port
}
