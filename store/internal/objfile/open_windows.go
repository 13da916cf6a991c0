package objfile

import (
	"os"
	"path/filepath"
)

// openFile goes through os.Root because that opens with FILE_SHARE_DELETE,
// without which a file cannot be deleted while a client reads it.
func openFile(path string, flag int) (*os.File, error) {
	root, err := os.OpenRoot(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	defer root.Close()
	return root.OpenFile(filepath.Base(path), flag, 0o600)
}
