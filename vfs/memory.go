package vfs

import (
	"io"
	"io/fs"
	"math"
	"path/filepath"
	"slices"
	"sync"
)

// Memory returns a new, empty file system that lives on the Go heap.
func Memory() FS {
	return &memory{files: map[string]*memData{}, dirs: map[string]bool{}, locks: map[string]int{}}
}

// A memory is the FS that Memory returns. Its maps are keyed by cleaned paths. mu guards
// them, and the unexported methods need it. Each file's contents have their own lock,
// which is never held together with mu.
type memory struct {
	mu    sync.Mutex
	files map[string]*memData
	dirs  map[string]bool
	locks map[string]int // the number of shared locks, or exclusiveLock
}

const exclusiveLock = -1

func pathError(op, name string, err error) error {
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// hasDir reports whether dir exists. A root, which is its own parent, always does.
func (m *memory) hasDir(dir string) bool { return m.dirs[dir] || dir == filepath.Dir(dir) }

// add gives data a name, for the operation op. A nil data stands for a source file that
// does not exist.
func (m *memory) add(op, name string, data *memData, replace bool) error {
	name = filepath.Clean(name)
	switch {
	case data == nil || !m.hasDir(filepath.Dir(name)):
		return pathError(op, name, fs.ErrNotExist)
	case m.hasDir(name) || m.files[name] != nil && !replace:
		return pathError(op, name, fs.ErrExist)
	}
	m.files[name] = data
	return nil
}

func (m *memory) Create(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	data := new(memData)
	if err := m.add("create", name, data, false); err != nil {
		return nil, err
	}
	return &memFile{data: data, end: math.MaxInt64, writable: true}, nil
}

func (m *memory) Open(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	data := m.files[filepath.Clean(name)]
	if data == nil {
		return nil, pathError("open", name, fs.ErrNotExist)
	}
	return &memFile{data: data, end: math.MaxInt64}, nil
}

func (m *memory) Remove(name string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	name = filepath.Clean(name)
	switch {
	case m.files[name] == nil && !m.dirs[name]:
		return pathError("remove", name, fs.ErrNotExist)
	case m.dirs[name] && len(m.list(name)) > 0:
		return pathError("remove", name, fs.ErrExist)
	}
	delete(m.files, name)
	delete(m.dirs, name)
	return nil
}

func (m *memory) Rename(oldname, newname string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	oldname = filepath.Clean(oldname)
	err := m.add("rename", newname, m.files[oldname], true)
	if err == nil && oldname != filepath.Clean(newname) {
		delete(m.files, oldname)
	}
	return err
}

func (m *memory) Link(oldname, newname string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.add("link", newname, m.files[filepath.Clean(oldname)], false)
}

func (m *memory) MkdirAll(dir string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var missing []string
	for dir = filepath.Clean(dir); !m.hasDir(dir); dir = filepath.Dir(dir) {
		if m.files[dir] != nil {
			return pathError("mkdir", dir, fs.ErrExist)
		}
		missing = append(missing, dir)
	}
	for _, dir := range missing {
		m.dirs[dir] = true
	}
	return nil
}

func (m *memory) List(dir string) ([]string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	dir = filepath.Clean(dir)
	if !m.hasDir(dir) {
		return nil, pathError("list", dir, fs.ErrNotExist)
	}
	return m.list(dir), nil
}

func (m *memory) list(dir string) (names []string) {
	note := func(name string) {
		if filepath.Dir(name) == dir {
			names = append(names, filepath.Base(name))
		}
	}
	for name := range m.files {
		note(name)
	}
	for name := range m.dirs {
		note(name)
	}
	slices.Sort(names)
	return names
}

func (m *memory) SyncDir(dir string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	dir = filepath.Clean(dir)
	if !m.hasDir(dir) {
		return pathError("sync", dir, fs.ErrNotExist)
	}
	return nil
}

func (m *memory) FreeBytes(string) (int64, error) { return maxFreeBytes, nil }

func (m *memory) Lock(dir string, shared bool) (io.Closer, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	dir = filepath.Clean(dir)
	claim := exclusiveLock
	if shared {
		claim = 1
	}
	switch held := m.locks[dir]; {
	case !m.hasDir(dir):
		return nil, pathError("lock", dir, fs.ErrNotExist)
	case held < 0 || held > 0 && !shared:
		return nil, ErrLocked
	}
	m.locks[dir] += claim
	return unlocker(sync.OnceFunc(func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.locks[dir] -= claim
	})), nil
}

// An unlocker releases a lock when it is closed.
type unlocker func()

func (u unlocker) Close() error {
	u()
	return nil
}
