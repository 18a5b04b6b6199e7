package catalog

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"

	"github.com/varve/varve/vfs"
)

// A heldFS keeps a store's calls inside the directory that the store opened, even
// if that directory is moved, another takes its path, or the process changes its
// working directory. Callers go on using the path that the store was opened with.
//
// On the plain disk, calls are relative to the open directory. A user's wrapper
// must see every call, and takes only paths. So for a wrapper each call first finds
// a path that leads to the open directory, and afterwards checks that it still does.
type heldFS struct {
	vfs.FS        // as the user gave it
	path   string // of the directory, as callers spell it
	direct rootFS // nil if calls must go through FS

	root     *os.Root
	identity fs.FileInfo // of root
	resolved string      // root's absolute path when it was opened, without symbolic links
	// translated means that FS maps paths to other paths, as a chroot does. It can
	// then be given no other path for the directory.
	translated bool

	watch watch
}

// diskExtras is what vfs.Disk has for this package beyond its public interface.
type diskExtras interface {
	InRoot(*os.Root) any // a rootFS
	LatestLock(dir string) io.Closer
}

// A rootFS is the part of the disk that can work relative to an open directory.
type rootFS interface {
	Create(name string) (vfs.File, error)
	Open(name string) (vfs.File, error)
	Remove(name string) error
	Rename(oldname, newname string) error
	List(dir string) ([]string, error)
	SyncDir(dir string) error
}

var disk = vfs.Disk().(diskExtras)

// holding returns d bound to root, which is the directory that d.Path leads to.
// The caller keeps root open for as long as it uses the result.
func (d Dir) holding(root *os.Root) (Dir, error) {
	identity, err := root.Stat(".")
	if err != nil {
		return d, err
	}
	h := &heldFS{FS: d.FS, path: d.Path, root: root, identity: identity}
	h.translated = !h.isAt(d.Path)
	if absolute, err := filepath.Abs(root.Name()); err == nil {
		h.resolved = absolute
		if resolved, err := filepath.EvalSymlinks(absolute); err == nil {
			h.resolved = resolved
		}
	}
	// Windows does not let an open directory be moved, and its renames need the
	// write-through flag, which os.Root does not pass.
	if d.FS == vfs.Disk() && runtime.GOOS != "windows" {
		h.direct = disk.InRoot(root).(rootFS)
	}
	h.watch.start(root, d.Path)
	return Dir{FS: h, Path: d.Path, held: h}, nil
}

// isAt reports whether path now leads to the directory.
func (h *heldFS) isAt(path string) bool {
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, h.identity)
}

// locate returns a path at which h.FS now reaches the directory.
func (h *heldFS) locate() (string, error) {
	switch {
	case h.translated:
		if h.isAt(h.root.Name()) {
			return h.path, nil
		}
	case h.isAt(h.path):
		return h.path, nil
	case h.isAt(h.resolved):
		return h.resolved, nil
	default:
		if path := currentPath(h.root); h.isAt(path) {
			return path, nil
		}
	}
	return "", fmt.Errorf("the directory that was opened as %s has been moved or removed; move it back, or reopen the store", h.path)
}

// stillAt reports whether a path from locate is still good.
func (h *heldFS) stillAt(dir string) bool {
	now, err := h.locate()
	return err == nil && now == dir
}

// byPath runs a call of h.FS with the directory's present path. If the directory
// moves meanwhile, nothing shows which directory the call reached. A call that may
// be repeated is then made again, and any other fails.
func (h *heldFS) byPath(repeatable bool, call func(dir string) error) error {
	const maxTries = 4
	for range maxTries {
		dir, err := h.locate()
		if err != nil {
			return err
		}
		err = call(dir)
		if h.stillAt(dir) {
			return err
		}
		if !repeatable {
			break
		}
	}
	return fmt.Errorf("the directory that was opened as %s moved during a call", h.path)
}

// nameOf returns the name of a file that lies directly in the directory.
func (h *heldFS) nameOf(path string) (name string, inside bool) {
	return filepath.Base(path), filepath.Dir(path) == h.path
}

// fileByPath is byPath for Create and Open.
func (h *heldFS) fileByPath(repeatable bool, name string, open func(string) (vfs.File, error)) (vfs.File, error) {
	var file vfs.File
	drop := func() {
		if file != nil {
			_ = file.Close() // Nothing was written to it.
			file = nil
		}
	}
	err := h.byPath(repeatable, func(dir string) error {
		drop()
		opened, err := open(filepath.Join(dir, name))
		if err == nil {
			file = opened
		}
		return err
	})
	if err != nil {
		drop()
	}
	return file, err
}

func (h *heldFS) Create(path string) (file vfs.File, err error) {
	name, inside := h.nameOf(path)
	if !inside {
		return h.FS.Create(path)
	}
	if err := h.watch.checkBeforeChange(); err != nil {
		return nil, err
	}
	if h.direct != nil {
		file, err = h.direct.Create(name)
	} else {
		file, err = h.fileByPath(false, name, h.FS.Create)
	}
	if kind, _, numbered := Parse(name); err == nil && numbered && kind == Log {
		h.watch.add(name)
	}
	return file, err
}

func (h *heldFS) Open(path string) (vfs.File, error) {
	name, inside := h.nameOf(path)
	if !inside {
		return h.FS.Open(path)
	}
	if h.direct != nil {
		file, err := h.direct.Open(name)
		// os.Root refuses a symbolic link that leaves the directory, as when a user
		// has moved a table to another disk. Such a file is opened by its path.
		if err == nil || !h.isSymlink(name) {
			return file, err
		}
	}
	return h.fileByPath(true, name, h.FS.Open)
}

func (h *heldFS) isSymlink(name string) bool {
	info, err := h.root.Lstat(name)
	return err == nil && info.Mode()&fs.ModeSymlink != 0
}

func (h *heldFS) Remove(path string) error {
	name, inside := h.nameOf(path)
	if !inside {
		return h.FS.Remove(path)
	}
	if err := h.watch.checkBeforeChange(); err != nil {
		return err
	}
	h.watch.drop(name)
	if h.direct != nil {
		return h.direct.Remove(name)
	}
	return h.byPath(false, func(dir string) error { return h.FS.Remove(filepath.Join(dir, name)) })
}

func (h *heldFS) Rename(oldpath, newpath string) error {
	oldname, oldInside := h.nameOf(oldpath)
	newname, newInside := h.nameOf(newpath)
	if !oldInside || !newInside {
		return &os.LinkError{Op: "rename", Old: oldpath, New: newpath, Err: errors.ErrUnsupported}
	}
	if err := h.watch.checkBeforeChange(); err != nil {
		return err
	}
	if newname == ManifestName {
		h.watch.drop(ManifestName)
		defer h.watch.add(ManifestName)
	}
	if h.direct != nil {
		return h.direct.Rename(oldname, newname)
	}
	return h.byPath(false, func(dir string) error {
		return h.FS.Rename(filepath.Join(dir, oldname), filepath.Join(dir, newname))
	})
}

// Link takes newpath as it is, since that may lie in any directory. Dir.link
// supplies the present path of a directory that is held.
func (h *heldFS) Link(oldpath, newpath string) error {
	name, inside := h.nameOf(oldpath)
	if !inside {
		return h.FS.Link(oldpath, newpath)
	}
	return h.byPath(false, func(dir string) error { return h.FS.Link(filepath.Join(dir, name), newpath) })
}

func (h *heldFS) List(dir string) (names []string, err error) {
	switch {
	case dir != h.path:
		return h.FS.List(dir)
	case h.direct != nil:
		return h.direct.List(".")
	}
	err = h.byPath(true, func(dir string) (err error) {
		names, err = h.FS.List(dir)
		return err
	})
	return names, err
}

func (h *heldFS) SyncDir(dir string) error {
	switch {
	case dir != h.path:
		return h.FS.SyncDir(dir)
	case h.direct != nil:
		return h.direct.SyncDir(".")
	}
	return h.byPath(false, h.FS.SyncDir) // A second sync could hide the failure of the first.
}

func (h *heldFS) FreeBytes(dir string) (int64, error) {
	if dir == h.path {
		var err error
		if dir, err = h.locate(); err != nil {
			return 0, err
		}
	}
	return h.FS.FreeBytes(dir)
}

// link gives a file of d a second name in another directory, or in d itself.
func (d Dir) link(name string, to Dir, toName string) error {
	if to.held == nil {
		return d.FS.Link(d.Join(name), to.Join(toName))
	}
	return to.held.byPath(false, func(dir string) error { return d.FS.Link(d.Join(name), filepath.Join(dir, toName)) })
}
