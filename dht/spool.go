package dht

import (
	"io"
	"os"
	"sync/atomic"
)

// spoolSpace is the room for strangers' bytes that have yet to be checked. It is safe for concurrent use.
type spoolSpace struct {
	dir  string // empty for memory
	free atomic.Int64
}

func (s *spoolSpace) open(dir string, size int64) {
	if dir != "" {
		_ = os.RemoveAll(dir) // what a crash left
	}
	s.dir = dir
	s.free.Store(size)
}

// spool holds one body.
type spool interface {
	io.ReaderAt
	io.WriterAt
}

// reserve returns a spool, or nil if there is no room. Call release when done with it.
func (s *spoolSpace) reserve(size int64) (_ spool, release func()) {
	release = func() { s.free.Add(size) }
	switch {
	case s.free.Add(-size) < 0:
	case s.dir == "":
		return make(memorySpool, size), release
	case os.MkdirAll(s.dir, 0o700) == nil:
		if file, err := os.CreateTemp(s.dir, ""); err == nil {
			return file, func() {
				_, _ = file.Close(), os.Remove(file.Name())
				s.free.Add(size)
			}
		}
	}
	release()
	return nil, nil
}

type memorySpool []byte

func (m memorySpool) ReadAt(p []byte, offset int64) (int, error)  { return copy(p, m[offset:]), nil }
func (m memorySpool) WriteAt(p []byte, offset int64) (int, error) { return copy(m[offset:], p), nil }
