package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// These are the directories inside a member's. Only the data directory with the highest
// number is current, so one rename replaces the data atomically.
const (
	logDir     = "varve-raft"
	dataDirs   = "varve-data-"
	scratchDir = "varve-scratch"
)

// ClientPrefix starts each client's key in a member's data.
const ClientPrefix = "k"

// IsMember reports whether dir belongs to a node of a cluster.
func IsMember(fsys vfs.FS, dir string) bool { return holds(fsys, dir, logDir) }

func isSingleStore(fsys vfs.FS, dir string) bool { return holds(fsys, dir, catalog.ManifestName) }

func holds(fsys vfs.FS, dir, name string) bool {
	names, _ := fsys.List(dir) // Opening the directory reports any error.
	return slices.Contains(names, name)
}

// Stores returns the directories of a member's data and of its log.
func Stores(fsys vfs.FS, dir string) (data, log string, err error) {
	numbers, err := dataNumbers(fsys, dir)
	if err == nil && len(numbers) == 0 {
		err = errNoData(dir)
	}
	if err != nil {
		return "", "", err
	}
	return dataDir(dir, slices.Max(numbers)), filepath.Join(dir, logDir), nil
}

func errNoData(dir string) error {
	return fmt.Errorf("%s has lost its data, or part of it; empty it and start the node again, and it catches up from the others", dir)
}

func dataDir(dir string, number uint64) string {
	return filepath.Join(dir, dataDirs+strconv.FormatUint(number, 10))
}

// dataNumbers returns the numbers of the data directories in dir.
func dataNumbers(fsys vfs.FS, dir string) (numbers []uint64, err error) {
	names, err := fsys.List(dir)
	for _, name := range names {
		if n, err := strconv.ParseUint(strings.TrimPrefix(name, dataDirs), 10, 64); err == nil && filepath.Base(dataDir(dir, n)) == name {
			numbers = append(numbers, n)
		}
	}
	return numbers, err
}

// removeDir removes a directory and all that it holds. It succeeds if there is none.
func removeDir(fsys vfs.FS, dir string) error {
	names, err := fsys.List(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, name := range names {
		if path := filepath.Join(dir, name); fsys.Remove(path) != nil {
			err = cmp.Or(err, removeDir(fsys, path))
		}
	}
	return cmp.Or(err, fsys.Remove(dir))
}

// copyKeys bulk loads the keys under fromPrefix into another store, with toPrefix in its
// place. They keep their expiries.
func copyKeys(ctx context.Context, from *lsm.DB, fromPrefix string, to *lsm.DB, toPrefix string) (err error) {
	loader := to.NewLoader()
	it := from.Iter(lsm.Prefix([]byte(fromPrefix)))
	defer func() { _ = loader.Close() }() // It cannot fail.
	key := []byte(toPrefix)
	for old, value := range it.All() {
		key = append(key[:len(toPrefix)], old[len(fromPrefix):]...)
		if err = cmp.Or(loader.PutExpiring(key, value, it.Expiry()), ctx.Err()); err != nil {
			break
		}
	}
	if err = cmp.Or(err, it.Close()); err == nil {
		_, err = loader.Commit(ctx)
	}
	return err
}

// Backup makes a single store of the clients' keys in a member's data. The
// directory must be absent or empty, and stays so unless it succeeds.
func Backup(ctx context.Context, data *lsm.DB, fsys vfs.FS, dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	if names, _ := fsys.List(dir); len(names) > 0 {
		return fmt.Errorf("%s is not empty: %w", dir, fs.ErrExist)
	}
	// A crash could leave a store half loaded, whereas a checkpoint is atomic. So the
	// keys are loaded into a temporary store, and the backup is a checkpoint of that.
	partial := filepath.Join(filepath.Dir(dir), "."+filepath.Base(dir)+"-"+randomID()+".partial")
	db, err := lsm.Open(partial, &lsm.Options{MemoryBudget: 64 << 20, FS: fsys, PlainLogWrites: true})
	if err == nil {
		if err = copyKeys(ctx, data, ClientPrefix, db, ""); err == nil {
			err = db.Checkpoint(ctx, dir)
		}
	}
	return cmp.Or(err, db.Close(), removeDir(fsys, partial))
}
