// Package simfs is a file system for tests, which can fail any call, fill up,
// and show what a power cut or a kill would leave.
//
// It is as strict as any real one: nothing is durable until it is synced, a
// failed sync drops what it should have written, and an open file can be
// neither removed nor renamed.
package simfs

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/varve/varve/vfs"
)

// An Op is one call.
type Op struct {
	Kind string // "create", "write", "mapwrite", "sync", "syncdir", ...
	Path string
}

// Changes reports whether the call can change what a crash would leave.
func (op Op) Changes() bool {
	return !slices.Contains([]string{"open", "read", "mapread", "size", "list", "free", "lock", "map", "close"}, op.Kind)
}

// Hooks watch and fail calls. They run one at a time, and no call runs beside
// them. They may take images, but not call the file system.
type Hooks struct {
	// Fail returns the error for a call, or nil. With io.ErrShortWrite, half of
	// a write is done, and any other call succeeds.
	Fail func(Op) error
	// After is told of each call when it has ended.
	After func(Op)
	// Stall runs before a call, and unlike the others holds up nothing else.
	Stall func(Op)
}

// An FS is a vfs.FS. It keeps two trees of names: nodes, which the process sees, and
// durable, which is certain to survive a power cut. The directory changes that are in
// the first and not yet in the second are listed in unsynced. Each node does the same
// for its contents.
//
// Locks are taken in the order calls, mu. Hooks run under calls but not under mu, so
// that they can take an image with Kill or PowerCut.
type FS struct {
	calls sync.Mutex // held for a call and its hooks

	mu       sync.Mutex // guards the fields below, and all nodes and handles
	hooks    Hooks      // changed under both locks
	capacity int64
	nodes    map[string]*node
	durable  map[string]*node
	unsynced []dirChange    // oldest first
	locks    map[string]int // the number of shared locks, or exclusiveLock
	handles  int
	misuse   []string
}

// A dirChange is a creation or link (only add is set), a removal (only remove), or a
// rename (both). It reaches the disk whole or not at all.
type dirChange struct {
	remove, add string
	node        *node
}

func (c dirChange) apply(nodes map[string]*node) {
	delete(nodes, c.remove)
	if c.add != "" {
		nodes[c.add] = c.node
	}
	if c.remove != "" && c.add != "" && c.node.dir {
		// A directory that is renamed takes its contents along.
		for path, n := range maps.Clone(nodes) {
			if rest, inside := strings.CutPrefix(path, c.remove+string(filepath.Separator)); inside {
				delete(nodes, path)
				nodes[filepath.Join(c.add, rest)] = n
			}
		}
	}
}

// New returns an empty file system.
func New() *FS {
	return &FS{capacity: 1 << 50, nodes: map[string]*node{}, durable: map[string]*node{}, locks: map[string]int{}}
}

// SetHooks replaces the hooks.
func (f *FS) SetHooks(h Hooks) {
	f.calls.Lock()
	defer f.calls.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hooks = h
}

// SetCapacity sets how many bytes the files may have in all.
func (f *FS) SetCapacity(n int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.capacity = n
}

// Used returns the bytes in all the files.
func (f *FS) Used() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.used()
}

func (f *FS) used() (n int64) {
	for _, node := range f.nodes {
		n += int64(len(node.data))
	}
	return n
}

// Handles returns the number of open files, mappings and locks.
func (f *FS) Handles() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.handles
}

// Misuse lists the calls that would fail on some platform.
func (f *FS) Misuse() []string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.Clone(f.misuse)
}

// do runs a call between its hooks. The body runs under f.mu, and is given the error
// that Hooks.Fail injected, or nil. It decides how much of the call happens all the
// same.
func (f *FS) do(kind, path string, body func(fault error) error) error {
	op := Op{kind, path}
	f.mu.Lock()
	stall := f.hooks.Stall
	f.mu.Unlock()
	if stall != nil {
		stall(op)
	}
	f.calls.Lock()
	defer f.calls.Unlock()
	var fault error
	if f.hooks.Fail != nil {
		fault = f.hooks.Fail(op)
	}
	if errors.Is(fault, io.ErrShortWrite) && kind != "write" && kind != "mapwrite" {
		fault = nil
	}
	f.mu.Lock()
	err := body(fault)
	f.mu.Unlock()
	if f.hooks.After != nil {
		f.hooks.After(op)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = &fs.PathError{Op: kind, Path: path, Err: err}
	}
	return err
}

// try is do for calls that a fault simply prevents.
func (f *FS) try(kind, path string, body func() error) error {
	return f.do(kind, path, func(fault error) error {
		if fault != nil {
			return fault
		}
		return body()
	})
}

// isDir reports whether path is a directory. A root, which is its own parent, always
// is.
func isDir(nodes map[string]*node, path string) bool {
	return path == filepath.Dir(path) || nodes[path] != nil && nodes[path].dir
}

// change checks a change to a directory, and makes it visible but not yet durable.
func (f *FS) change(c dirChange) error {
	if c.add != "" && !isDir(f.nodes, filepath.Dir(c.add)) || c.node == nil {
		return fs.ErrNotExist
	}
	// Windows neither removes, renames nor replaces an open file. A file with hard links
	// is exempt here, since it may be open under another of its names.
	open := c.node.open > 0 || f.nodes[c.add] != nil && f.nodes[c.add].open > 0
	if c.remove != "" && open && c.node.links == 0 {
		f.misuse = append(f.misuse, fmt.Sprintf("%s was removed or renamed while open", c.remove))
		return fs.ErrPermission
	}
	if c.remove == "" && f.nodes[c.add] != nil {
		return fs.ErrExist
	}
	c.apply(f.nodes)
	f.unsynced = append(f.unsynced, c)
	return nil
}

// Create implements vfs.FS.
func (f *FS) Create(name string) (file vfs.File, err error) {
	err = f.try("create", name, func() error {
		n := new(node)
		err := f.change(dirChange{add: name, node: n})
		if err == nil {
			file = f.newHandle(name, n, true)
		}
		return err
	})
	return file, err
}

// Open implements vfs.FS.
func (f *FS) Open(name string) (file vfs.File, err error) {
	err = f.try("open", name, func() error {
		if f.nodes[name] == nil {
			return fs.ErrNotExist
		}
		file = f.newHandle(name, f.nodes[name], false)
		return nil
	})
	return file, err
}

// Remove implements vfs.FS.
func (f *FS) Remove(name string) error {
	return f.try("remove", name, func() error {
		if len(f.list(name)) > 0 {
			return fs.ErrExist
		}
		return f.change(dirChange{remove: name, node: f.nodes[name]})
	})
}

// Rename implements vfs.FS. With an injected EIO the file is renamed and the call still
// fails, as can happen over NFS.
func (f *FS) Rename(oldname, newname string) error {
	return f.do("rename", newname, func(fault error) error {
		if fault != nil && !errors.Is(fault, syscall.EIO) {
			return fault
		}
		return cmp.Or(f.change(dirChange{remove: oldname, add: newname, node: f.nodes[oldname]}), fault)
	})
}

// Link implements vfs.FS.
func (f *FS) Link(oldname, newname string) error {
	return f.try("link", newname, func() error {
		err := f.change(dirChange{add: newname, node: f.nodes[oldname]})
		if err == nil {
			f.nodes[oldname].links++
		}
		return err
	})
}

// MkdirAll implements vfs.FS.
func (f *FS) MkdirAll(dir string) error {
	return f.try("mkdir", dir, func() error { return f.mkdir(dir) })
}

func (f *FS) mkdir(dir string) error {
	if isDir(f.nodes, dir) {
		return nil
	}
	if err := f.mkdir(filepath.Dir(dir)); err != nil {
		return err
	}
	return f.change(dirChange{add: dir, node: &node{dir: true}})
}

// List implements vfs.FS.
func (f *FS) List(dir string) (names []string, err error) {
	err = f.try("list", dir, func() error {
		if !isDir(f.nodes, dir) {
			return fs.ErrNotExist
		}
		names = f.list(dir)
		return nil
	})
	return names, err
}

func (f *FS) list(dir string) (names []string) {
	for _, path := range slices.Sorted(maps.Keys(f.nodes)) {
		if filepath.Dir(path) == dir {
			names = append(names, filepath.Base(path))
		}
	}
	return names
}

// SyncDir implements vfs.FS.
func (f *FS) SyncDir(dir string) error {
	return f.try("syncdir", dir, func() error {
		f.unsynced = slices.DeleteFunc(f.unsynced, func(c dirChange) bool {
			here := filepath.Dir(cmp.Or(c.add, c.remove)) == dir
			if here {
				c.apply(f.durable)
			}
			return here
		})
		return nil
	})
}

// FreeBytes implements vfs.FS.
func (f *FS) FreeBytes(dir string) (n int64, err error) {
	err = f.try("free", dir, func() error {
		n = max(f.capacity-f.used(), 0)
		return nil
	})
	return n, err
}

// Lock implements vfs.FS.
func (f *FS) Lock(dir string, shared bool) (io.Closer, error) {
	l := &lock{fs: f, dir: dir, claim: exclusiveLock}
	if shared {
		l.claim = 1
	}
	return l, f.try("lock", dir, func() error {
		if !isDir(f.nodes, dir) {
			return fs.ErrNotExist
		}
		if held := f.locks[dir]; held < 0 || held > 0 && !shared {
			return vfs.ErrLocked
		}
		f.locks[dir] += l.claim
		f.handles++
		return nil
	})
}

const exclusiveLock = -1

// A lock is a hold on a directory.
type lock struct {
	fs    *FS
	dir   string
	claim int // what it added to FS.locks; zero once closed
}

func (l *lock) Close() error {
	l.fs.mu.Lock()
	defer l.fs.mu.Unlock()
	l.fs.locks[l.dir] -= l.claim
	if l.claim != 0 {
		l.fs.handles--
	}
	l.claim = 0
	return nil
}
