package catalog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"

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
	defer func() { _ = src.Close() }() // it is only read
	return to.WriteFile(toName, func(dst vfs.File) (err error) {
		const stepBytes = 4 << 20
		r, w := io.NewSectionReader(src, 0, size), io.NewOffsetWriter(dst, 0)
		for ; size > 0 && err == nil; size -= stepBytes {
			if err = ctx.Err(); err == nil {
				_, err = io.CopyN(w, r, min(size, stepBytes))
			}
		}
		return err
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
		_ = d.FS.Remove(d.Path) // an empty directory does no harm
	}
	return err
}

// buildOrAbandon reports whether it failed, and then removed all that it had made.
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

func (d Dir) build(next uint64, fill func(*Catalog) (*manifest.Version, error)) error {
	if err := errors.Join(d.FS.SyncDir(d.Path), d.syncParents()); err != nil {
		return err
	}
	c := New(d, &manifest.Version{NextNumber: next})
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

// abandon removes what build made, and the mark last.
func (d Dir) abandon() error {
	names, err := d.FS.List(d.Path)
	if !slices.Contains(names, incompleteName) {
		return fs.ErrExist // it is whole, if perhaps not durable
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
