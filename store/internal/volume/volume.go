// Package volume asks the operating system about room on a file system.
package volume

// Space is the size of a volume and what the user may still write to it, in bytes.
type Space struct{ Total, Free int64 }

// Spare returns how much a cache may still take, leaving the user 5% of the
// volume or 1 GiB, whichever is less. It is negative if the cache should give back.
func (s Space) Spare() int64 { return s.Free - min(s.Total/20, 1<<30) }
