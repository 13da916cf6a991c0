//go:build !windows

package objfile

import (
	"os"
	"syscall"
)

// openFile passes O_NONBLOCK, which means nothing to a regular file, because
// package os otherwise spends four system calls setting and clearing it.
func openFile(path string, flag int) (*os.File, error) {
	return os.OpenFile(path, flag|syscall.O_NONBLOCK, 0o600)
}
