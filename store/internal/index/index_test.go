package index

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
)

// Pebble takes a damaged last record of its manifest for an unfinished write, and
// goes on without it. The tables that it then writes must still merge with the old ones.
func TestRotInAnyByteOfTheManifest(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	write := func(x *Index, uses uint32) {
		var changes []Change
		for i := range 5 {
			changes = append(changes, Change{File: fmt.Sprint("00/", i), Row: &Row{Uses: uses}})
		}
		x.Apply(changes)
		x.Sync()
	}
	healthy := t.TempDir()
	x := Open(healthy, log)
	write(x, 1)
	x.Close()
	x = Open(healthy, log)
	if rows := x.Rows("00"); len(rows) != 5 {
		t.Fatalf("a healthy index came back with %v", rows)
	}
	x.Close()
	manifests, _ := filepath.Glob(filepath.Join(healthy, "MANIFEST*"))
	newest := manifests[len(manifests)-1]
	manifest, err := os.ReadFile(newest)
	if err != nil {
		t.Fatal(err)
	}

	for offset := range manifest {
		dir := t.TempDir()
		if err := os.CopyFS(dir, os.DirFS(healthy)); err != nil {
			t.Fatal(err)
		}
		manifest[offset] ^= 0xff
		if err := os.WriteFile(filepath.Join(dir, filepath.Base(newest)), manifest, 0o600); err != nil {
			t.Fatal(err)
		}
		manifest[offset] ^= 0xff

		x := Open(dir, log)
		write(x, 2)
		x.use(func(db *database) error { return db.store.DB.Compact(t.Context(), []byte("/"), []byte("0"), false) })
		if rows := x.Rows("00"); len(rows) != 5 || rows["4"].Uses != 2 {
			t.Errorf("after rot at %d: %v", offset, rows)
		}
		x.Close()
	}
}
