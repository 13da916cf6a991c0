package index

import (
	"io"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// forgivingFS tells pebble that every write succeeded. It reports the first
// failure to the database instead, and leaves the disk alone from then on.
type forgivingFS struct {
	vfs.FS
	db *database
}

func (fs *forgivingFS) try(op func() error) error {
	if fs.db.err() == nil {
		fs.db.fail(op())
	}
	return nil
}

func (fs *forgivingFS) file(open func() (vfs.File, error)) (file vfs.File, err error) {
	if fs.db.err() == nil {
		if file, err = open(); err == nil {
			return &forgivingFile{File: file, fs: fs}, nil
		}
		fs.db.fail(err)
	}
	file, err = vfs.NewMem().Create("discarded", vfs.WriteCategoryUnspecified)
	return &forgivingFile{File: file, fs: fs}, err
}

func (fs *forgivingFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return fs.file(func() (vfs.File, error) {
		file, err := fs.FS.Create(name, category)
		if err == nil {
			_ = os.Chmod(name, 0o600) // some file systems have no modes
		}
		return file, err
	})
}

func (fs *forgivingFS) OpenDir(name string) (vfs.File, error) {
	return fs.file(func() (vfs.File, error) { return fs.FS.OpenDir(name) })
}

func (fs *forgivingFS) Rename(from, to string) error {
	return fs.try(func() error { return fs.FS.Rename(from, to) })
}

func (fs *forgivingFS) Remove(name string) error {
	return fs.try(func() error { return os.RemoveAll(name) })
}

// Lock does nothing: the store locks its whole directory.
func (*forgivingFS) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }

type forgivingFile struct {
	vfs.File
	fs *forgivingFS
}

func (f *forgivingFile) Write(p []byte) (int, error) {
	return len(p), f.fs.try(func() error {
		_, err := f.File.Write(p)
		return err
	})
}

func (f *forgivingFile) Sync() error     { return f.fs.try(f.File.Sync) }
func (f *forgivingFile) SyncData() error { return f.fs.try(f.File.SyncData) }

func (*forgivingFile) SyncTo(int64) (bool, error)     { return false, nil }
func (*forgivingFile) Preallocate(int64, int64) error { return nil }

func (f *forgivingFile) Close() error {
	f.fs.db.fail(f.File.Close())
	return nil
}
