package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"
)

// noise is repeated to make bodies. Its length shares no factor with the size of
// a block, so a block in the wrong place or from another path never fits.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 4*mib+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// content is the body at a path that ends in its size, such as /any/name/1000.
type content struct{ shift, size int64 }

func contentOf(target string) content {
	size, _ := strconv.ParseInt(path.Base(target), 10, 64)
	return content{int64(crc32.ChecksumIEEE([]byte(target))), size}
}

// at returns some of the bytes from an offset on, at most n.
func (c content) at(offset int64, n int) []byte {
	rest := noise()[(c.shift+offset)%int64(len(noise())):]
	return rest[:min(n, len(rest))]
}

func (c content) ReadAt(p []byte, offset int64) (n int, _ error) {
	for n < len(p) {
		n += copy(p[n:], c.at(offset+int64(n), len(p)-n))
	}
	return n, nil
}

// origin serves content through one uplink. A query is its Cache-Control, and
// a path under /digest/ gets a Repr-Digest.
type origin struct {
	url      string
	uplink   *rate.Limiter // nil for no limit
	sent     atomic.Int64
	requests atomic.Int64
}

func serveOrigin(address string, bytesPerSecond float64) (*origin, func()) {
	listener := get(net.Listen("tcp", address))
	o := &origin{url: "http://" + listener.Addr().String()}
	if bytesPerSecond > 0 {
		o.uplink = rate.NewLimiter(rate.Limit(bytesPerSecond), int(max(bytesPerSecond/100, 64<<10)))
	}
	server := &http.Server{Handler: o, ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	return o, func() { _ = server.Close() }
}

func (l *lab) origin(bytesPerSecond float64) *origin {
	o, stop := serveOrigin("127.0.0.1:0", bytesPerSecond)
	l.cleanups = append(l.cleanups, stop)
	return o
}

// file returns the URL of a file that has not been named before.
func (o *origin) file(size int64) string { return fmt.Sprintf("%s/%x/%d", o.url, rand.Uint64(), size) }

func (o *origin) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	o.requests.Add(1)
	c := contentOf(r.URL.Path)
	if w.Header().Set("Cache-Control", "max-age=86400"); r.URL.RawQuery != "" {
		w.Header().Set("Cache-Control", r.URL.RawQuery)
	}
	if strings.HasPrefix(r.URL.Path, "/digest/") {
		sum := sha256.New()
		_, _ = io.Copy(sum, io.NewSectionReader(c, 0, c.size))
		w.Header().Set("Repr-Digest", "sha-256=:"+base64.StdEncoding.EncodeToString(sum.Sum(nil))+":")
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Etag", fmt.Sprintf(`"%x"`, c.shift))
	w = metered{w, r.Context(), o}
	if r.Header["Range"] != nil || r.Header["If-None-Match"] != nil || o.uplink != nil {
		http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(c, 0, c.size))
		return
	}
	// Without copies the origin leaves the cores to what is being measured.
	w.Header().Set("Content-Length", strconv.FormatInt(c.size, 10))
	for offset := int64(0); offset < c.size; {
		n, err := w.Write(c.at(offset, int(min(c.size-offset, mib))))
		if offset += int64(n); err != nil {
			return
		}
	}
}

type metered struct {
	http.ResponseWriter
	ctx    context.Context
	origin *origin
}

func (m metered) Write(p []byte) (int, error) {
	if uplink := m.origin.uplink; uplink != nil {
		if err := uplink.WaitN(m.ctx, len(p)); err != nil {
			return 0, err
		}
	}
	n, err := m.ResponseWriter.Write(p)
	m.origin.sent.Add(int64(n))
	return n, err
}

// client fetches through one proxy, or directly, and checks every byte.
type client struct {
	ctx       context.Context
	proxy     string
	transport *http.Transport
}

func newClient(ctx context.Context, proxy string) *client {
	c := &client{ctx, proxy, &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64}}
	if proxy != "" {
		c.transport.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: proxy})
	}
	return c
}

var (
	errWrongBytes = errors.New("WRONG BYTES")
	readBuffers   = sync.Pool{New: func() any { return new([256 << 10]byte) }}
)

// fetch returns the response's header.
func (c *client) fetch(target string) (http.Header, error) {
	ctx, cancel := context.WithTimeout(c.ctx, 3*time.Minute)
	defer cancel()
	request := get(http.NewRequestWithContext(ctx, http.MethodGet, target, nil))
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s: %s", target, response.Status)
	}
	buffer := readBuffers.Get().(*[256 << 10]byte)
	defer readBuffers.Put(buffer)
	for want, offset := contentOf(request.URL.Path), int64(0); ; {
		expected := want.at(offset, len(buffer))
		n, err := response.Body.Read(buffer[:len(expected)])
		offset += int64(n)
		switch {
		case !bytes.Equal(buffer[:n], expected[:n]), errors.Is(err, io.EOF) && offset != want.size:
			return nil, fmt.Errorf("%s: %w before offset %d", target, errWrongBytes, offset)
		case errors.Is(err, io.EOF):
			return response.Header, nil
		case err != nil:
			return nil, fmt.Errorf("%s: %w", target, err)
		}
	}
}

func (c *client) fetchAll(targets ...string) error {
	for _, target := range targets {
		if _, err := c.fetch(target); err != nil {
			return err
		}
	}
	return nil
}
