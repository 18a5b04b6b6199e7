package catalog

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/varve/varve/kv"
)

// A watch notices when something else removes or replaces the files that make an
// open store durable: its manifest, and the logs that it is writing. Writes and
// syncs of an unlinked file succeed, so nothing else would show the loss.
//
// Invariants:
//   - The store drops a name before it removes or replaces that file itself.
//   - A file that the FS does not keep under its own name is never watched.
//   - lost and takenOver are final once they are set.
//
// No other lock is taken under mu, and it is not held across a system call.
type watch struct {
	root *os.Root
	path string // for errors

	mu    sync.Mutex
	files map[string]fs.FileInfo

	// lost is set once any watched file has gone.
	lost atomic.Pointer[error]
	// takenOver is set once both a log and the manifest are no longer the store's own.
	// Whatever is in the directory may then be another store, such as a restored backup.
	takenOver atomic.Bool
}

func (w *watch) start(root *os.Root, path string) {
	w.root, w.path = root, path
	w.files = map[string]fs.FileInfo{}
	w.add(ManifestName)
}

// add starts to watch a file, if it is in the directory under that name.
func (w *watch) add(name string) {
	info, err := w.root.Lstat(name)
	if err != nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.files[name] = info
}

func (w *watch) drop(name string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.files, name)
}

// stillWatched reports whether the store has left a file alone since it had info.
func (w *watch) stillWatched(name string, info fs.FileInfo) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.files[name] == info
}

// check looks at the watched files, and returns the loss, if there has been one.
func (w *watch) check() error {
	w.mu.Lock()
	files := maps.Clone(w.files)
	w.mu.Unlock()

	var logGone, manifestChanged bool
	for name, was := range files {
		now, err := w.root.Lstat(name)
		missing := errors.Is(err, fs.ErrNotExist)
		if (err != nil && !missing) || !w.stillWatched(name, was) {
			continue // The disk failed, or the store changed the file itself, so this shows nothing.
		}
		replaced := !missing && !os.SameFile(was, now)
		switch {
		case name == ManifestName:
			// The manifest is not kept open, so a new file may reuse its inode, and some
			// network file systems renumber it. A change alone is therefore no loss.
			manifestChanged = missing || replaced || !now.ModTime().Equal(was.ModTime())
			if missing {
				w.lose(name)
			}
		case missing || replaced:
			logGone = true
			w.lose(name)
		}
	}
	if logGone && manifestChanged {
		w.takenOver.Store(true)
	}
	return w.loss()
}

// lose records that a watched file has gone. Only the first loss is kept.
func (w *watch) lose(name string) {
	// The empty verb wraps the damage without its advice to run Repair.
	cause := &kv.CorruptError{File: filepath.Join(w.path, name), Reason: "the file was removed while the store was open"}
	err := fmt.Errorf("varve: %s, or its directory, was removed or replaced while the store was open, "+
		"so writes would be lost; make a Checkpoint to save what can still be read, and close the store%.0w", cause.File, cause)
	w.lost.CompareAndSwap(nil, &err)
}

func (w *watch) loss() error {
	if err := w.lost.Load(); err != nil {
		return *err
	}
	return nil
}

// checkBeforeChange fails if the directory may now hold another store. After the
// loss of a log or of the manifest alone it succeeds, so that a flush can save the commits.
func (w *watch) checkBeforeChange() error {
	err := w.check()
	if w.takenOver.Load() {
		return err
	}
	return nil
}

// Watched reports whether d is on the disk, where CheckPresent can see a loss.
func (d Dir) Watched() bool { return d.held != nil }

// CheckPresent fails, from then on, once something other than the store has removed
// the directory, the manifest or a log that is being written.
func (d Dir) CheckPresent() error {
	if d.held == nil {
		return nil
	}
	return d.held.watch.check()
}

// Lost returns the error that CheckPresent has found, or nil. It makes no system call.
func (d Dir) Lost() error {
	if d.held == nil {
		return nil
	}
	return d.held.watch.loss()
}
