package main

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
)

// squidConfig gives Squid the same memory, with logging off and collapsed
// forwarding on, and keeps it on loopback.
const squidConfig = `http_port 127.0.0.1:%[1]d
visible_hostname squid%[1]d
pid_filename none
access_log none
cache_log /dev/null
acl loopback src 127.0.0.0/8
http_access allow loopback
cache_mem 256 MB
maximum_object_size_in_memory 8 MB
maximum_object_size 4 GB
cache_dir ufs %[2]s 8000 4 4
collapsed_forwarding on
read_ahead_gap 1 MB
shutdown_lifetime 0 seconds
pinger_enable off
netdb_filename none
digest_generation off
dns_nameservers 127.0.0.1
icp_access allow loopback
log_icp_queries off
minimum_direct_hops 0
minimum_direct_rtt 0
`

const nginxConfig = `daemon off;
worker_processes auto;
pid %[2]s/pid;
events { worker_connections 1024; }
http {
	access_log off;
	sendfile on;
	tcp_nopush on;
	keepalive_requests 100000000;
	open_file_cache max=1000;
	proxy_temp_path %[2]s/temp;
	client_body_temp_path %[2]s/body;
	proxy_cache_path %[2]s/cache keys_zone=cache:8m;
	server {
		listen 127.0.0.1:%[1]d reuseport;
		location / { proxy_pass %[3]s; proxy_cache cache; proxy_cache_lock on; }
	}
}
`

// rivalDir returns a folder that a rival can still use after dropping its privileges.
func (l *lab) rivalDir(config func(dir string) string) (dir, configFile string) {
	dir = l.dir()
	must(os.Chmod(dir, 0o777))
	configFile = filepath.Join(dir, "config")
	must(os.WriteFile(configFile, []byte(config(dir)), 0o644))
	return dir, configFile
}

func (l *lab) rival(port int, program string, args ...string) *process {
	p := l.spawn(syscall.SIGTERM, program, args...)
	p.client = newClient(l.ctx, fmt.Sprint("127.0.0.1:", port))
	l.await(program+" listens", func() bool {
		conn, err := net.Dial("tcp", p.proxy)
		return err == nil && conn.Close() == nil
	})
	return p
}

// squids starts Squids that are each other's ICP siblings.
func (l *lab) squids(count int) (squids []*process) {
	ports := make([]int, count) // for HTTP over TCP and ICP over UDP alike
	for i := range ports {
		ports[i] = freePort()
	}
	// Squid ignores ICP from its own address, so each has another loopback address.
	for i, port := range ports {
		_, config := l.rivalDir(func(dir string) string {
			text := fmt.Sprintf(squidConfig+"icp_port %[1]d\nudp_incoming_address 127.0.1.%[3]d\nhttp_port 127.0.1.%[3]d:%[1]d\n", port, dir, i+1)
			for j, other := range ports {
				if other != port {
					text += fmt.Sprintf("cache_peer 127.0.1.%d sibling %[2]d %[2]d no-digest no-netdb-exchange\n", j+1, other)
				}
			}
			return text
		})
		args := []string{"-N", "-n", fmt.Sprint("lab", port), "-f", config}
		must(exec.Command("squid", append(args, "-z")...).Run())
		squids = append(squids, l.rival(port, "squid", args...))
	}
	return squids
}

func (l *lab) nginx(o *origin) *process {
	port := freePort()
	dir, config := l.rivalDir(func(dir string) string { return fmt.Sprintf(nginxConfig, port, dir, o.url) })
	return l.rival(port, "nginx", "-e", "/dev/null", "-p", dir, "-c", config)
}

// wrk returns the requests a second that a proxy answers for one URL over 32 connections.
func (l *lab) wrk(p *process, url string) float64 {
	script := filepath.Join(l.dir(), "request.lua")
	must(os.WriteFile(script, fmt.Appendf(nil, "wrk.path = %q\nwrk.headers.Host = %q\n", url, strings.Split(url, "/")[2]), 0o644))
	out := string(get(exec.CommandContext(l.ctx, "wrk", "-t1", "-c32", "-d2s", "-s", script, "http://"+p.proxy).Output()))
	if strings.Contains(out, "Non-2xx") {
		must(fmt.Errorf("wrk met errors:\n%s", out))
	}
	return figure(out, `Requests/sec:\s*([\d.]+)`)
}

// figure returns the number that a pattern's group finds in text.
func figure(text, pattern string) float64 {
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		must(fmt.Errorf("no %s in:\n%s", pattern, text))
	}
	return get(strconv.ParseFloat(match[1], 64))
}
