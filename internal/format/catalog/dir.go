// Package catalog keeps a store's directory: it names the files, replaces the
// manifest, and deletes a file only when no manifest that could be found after
// a crash needs it.
package catalog

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/vfs"
)

// Every name starts with "varve", so that the files of a user or of another
// engine are never taken for ours.
const (
	ManifestName = "varve.MANIFEST"
	pendingName  = "varve.MANIFEST.new"
	numberPrefix = "varve-"
)

// numberBits bounds the number of a file.
const numberBits = 47

// A Kind is a kind of numbered file, and its extension.
type Kind string

// The kinds of numbered file.
const (
	Log          Kind = ".wal" // not .log, since people and their tools rotate and delete such files
	Table        Kind = ".sst"
	Values       Kind = ".val"
	IngestRecord Kind = ".load"
)

// Name returns the name of the file with the given number.
func (k Kind) Name(number uint64) string { return fmt.Sprintf("%s%06d%s", numberPrefix, number, k) }

// Parse is the inverse of Kind.Name.
func Parse(name string) (k Kind, number uint64, ok bool) {
	k = Kind(filepath.Ext(name))
	digits := strings.TrimSuffix(strings.TrimPrefix(name, numberPrefix), string(k))
	number, err := strconv.ParseUint(digits, 10, numberBits)
	knownKind := k == Log || k == Table || k == Values || k == IngestRecord
	// Only the exact spelling counts, so that no two names have the same kind and number.
	return k, number, err == nil && knownKind && k.Name(number) == name
}

// A Dir is a store's directory.
type Dir struct {
	FS   vfs.FS
	Path string

	held *heldFS // nil unless the directory is on the disk and held open
}

// Join returns the path of a file in d.
func (d Dir) Join(name string) string { return filepath.Join(d.Path, name) }

// Missing returns the error for a file that should be there.
func (d Dir) Missing(name string) error {
	return &kv.CorruptError{File: d.Join(name), Reason: "the file is missing"}
}

// Open opens a file that the store needs, and returns its size. A missing file is
// damage.
func (d Dir) Open(name string) (vfs.File, int64, error) {
	f, err := d.FS.Open(d.Join(name))
	if errors.Is(err, fs.ErrNotExist) {
		err = d.Missing(name)
	}
	if err != nil {
		return nil, 0, err
	}
	size, err := f.Size()
	if err != nil {
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, size, nil
}

// Remove removes a file, if it is there.
func (d Dir) Remove(name string) error {
	if err := d.FS.Remove(d.Join(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// WriteFile makes a new file with synced contents, or leaves none.
func (d Dir) WriteFile(name string, write func(vfs.File) error) error {
	f, err := d.FS.Create(d.Join(name))
	if err != nil {
		return err
	}
	if err = fillAndClose(f, write); err != nil {
		_ = d.Remove(name)
	}
	return err
}

// fillAndClose writes and syncs f. It closes f even if a user's FS panics, since
// Windows could never remove a file that was left open.
func fillAndClose(f vfs.File, write func(vfs.File) error) (err error) {
	defer func() { err = errors.Join(err, f.Close()) }()
	if err := write(f); err != nil {
		return err
	}
	return f.Sync()
}

// syncParents makes the directory's own name durable, and those above it.
func (d Dir) syncParents() error {
	for dir := filepath.Clean(d.Path); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		// A directory that the process may not read is not one that it has just made.
		if err := d.FS.SyncDir(filepath.Dir(dir)); err != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}
