//go:build !linux && !darwin && !freebsd && !windows

package volume

import (
	"errors"
	"syscall"
)

// Measure is not supported here, so only the configured size bounds the cache.
func Measure(string) (Space, error) { return Space{}, errors.ErrUnsupported }

// IsFull reports whether err says that a volume is used up.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) }
