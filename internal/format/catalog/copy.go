package catalog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// incompleteName marks a directory that a checkpoint is still filling. It is
// durable before any other file is made, and removed after all of them are.
const incompleteName = "varve.INCOMPLETE"

// Clone puts a file that will never change again into another directory: as a
// hard link if mayLink is set and that works, and otherwise as a synced copy.
func (d Dir) Clone(ctx context.Context, name string, to Dir, toName string, mayLink bool) (copied bool, err error) {
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if mayLink && d.link(name, to, toName) == nil {
		return false, nil
	}
	return true, d.copyFile(ctx, name, to, toName)
}

func (d Dir) copyFile(ctx context.Context, name string, to Dir, toName string) error {
	src, size, err := d.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = src.Close() }() // It is only read.
	return to.WriteFile(toName, func(dst vfs.File) error {
		const stepBytes = 4 << 20 // how much is copied between looks at ctx
		r, w := io.NewSectionReader(src, 0, size), io.NewOffsetWriter(dst, 0)
		for left := size; left > 0; left -= stepBytes {
			if err := ctx.Err(); err != nil {
				return err
			}
			if _, err := io.CopyN(w, r, min(left, stepBytes)); err != nil {
				return err
			}
		}
		return nil
	})
}

// Build makes a store in d, which must be absent or empty, from the version that
// fill returns. It is a copy of the store in source, whose next file number is
// given. Until Build has succeeded, nothing in d opens as a store.
func Build(d, source Dir, next uint64, fill func(*Catalog) (*manifest.Version, error)) error {
	names, err := d.FS.List(d.Path)
	absent := errors.Is(err, fs.ErrNotExist)
	if absent {
		err = d.FS.MkdirAll(d.Path)
	} else if len(names) > 0 {
		err = fmt.Errorf("%s is not empty: %w", d.Path, fs.ErrExist)
	}
	if err != nil {
		return err
	}
	emptyAgain, err := d.buildOrAbandon(source, next, fill)
	if emptyAgain && absent {
		_ = d.FS.Remove(d.Path) // An empty directory does no harm.
	}
	return err
}

// buildOrAbandon marks d as incomplete, and builds the store. If that fails it removes
// what it made, and emptyAgain says whether it could.
func (d Dir) buildOrAbandon(source Dir, next uint64, fill func(*Catalog) (*manifest.Version, error)) (emptyAgain bool, err error) {
	d, release := d.holdBeside(source)
	defer release()
	if err := d.WriteFile(incompleteName, func(vfs.File) error { return nil }); err != nil {
		return false, err
	}
	if err := d.build(BranchNumber(next), fill); err != nil {
		return d.abandon() == nil, err
	}
	return false, nil
}

// build makes the marker file durable, fills d, writes the manifest, and only then
// removes the marker.
func (d Dir) build(next uint64, fill func(*Catalog) (*manifest.Version, error)) error {
	if err := errors.Join(d.FS.SyncDir(d.Path), d.syncParents()); err != nil {
		return err
	}
	c := New(d, &manifest.Version{NextNumber: next})
	c.format = wire.CheckpointManifestFormat
	v, err := fill(c)
	if err == nil {
		err = c.Replace(v)
	}
	if err == nil {
		err = d.Remove(incompleteName)
	}
	if err == nil {
		err = d.FS.SyncDir(d.Path)
	}
	return err
}

// abandon removes what build made. The marker file goes last, so that a crash meanwhile
// cannot leave a part of a store that opens.
func (d Dir) abandon() error {
	names, err := d.FS.List(d.Path)
	if !slices.Contains(names, incompleteName) {
		return fs.ErrExist // The store is whole, though perhaps not durable.
	}
	for _, name := range names {
		if ofStore(name) && name != incompleteName || name == pendingName {
			err = errors.Join(err, d.Remove(name))
		}
	}
	if err = errors.Join(err, d.FS.SyncDir(d.Path)); err != nil {
		return err
	}
	return d.Remove(incompleteName)
}
