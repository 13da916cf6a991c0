//go:build linux || darwin || freebsd

package volume

import (
	"errors"

	"golang.org/x/sys/unix"
)

// Measure returns the space of the volume that holds dir.
func Measure(dir string) (Space, error) {
	var st unix.Statfs_t
	if err := unix.Statfs(dir, &st); err != nil {
		return Space{}, err
	}
	return Space{Total: bytes(st.Blocks, st.Bsize), Free: bytes(st.Bavail, st.Bsize)}, nil
}

// bytes hides that the fields' types differ from system to system.
func bytes[N, S int32 | uint32 | int64 | uint64](blocks N, size S) int64 {
	return int64(blocks) * int64(size)
}

// IsFull reports whether err says that a volume or a quota is used up.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }
