package vfs_test

import (
	"errors"
	"fmt"
	"log"

	"github.com/varve/varve/vfs"
)

// A loggingFS changes one method, and leaves the rest to the FS that it embeds.
type loggingFS struct{ vfs.FS }

func (l loggingFS) Create(name string) (vfs.File, error) {
	fmt.Println("create", name)
	return l.FS.Create(name)
}

func Example() {
	var fsys vfs.FS = loggingFS{FS: vfs.Memory()}
	f, err := fsys.Create("notes")
	if err != nil {
		log.Fatal(err)
	}
	_, err = f.WriteAt([]byte("silt, then clay"), 0)
	// The contents and the name are made durable separately.
	if err := errors.Join(err, f.Sync(), f.Close(), fsys.SyncDir(".")); err != nil {
		log.Fatal(err)
	}
	fmt.Println(fsys.List("."))
	// Output:
	// create notes
	// [notes] <nil>
}
