package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"syscall"

	"golang.org/x/term"

	"github.com/varve/varve/internal/cluster"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A session is one run of the program: one command, or those of a shell. It opens
// the store when a command needs it, with no more rights than that command needs.
type session struct {
	dir                   string
	stdin, stdout, stderr *os.File
	inShell               bool

	db       *lsm.DB
	writable bool
	traffic  traffic

	// These are set only if dir belongs to a member of a cluster.
	prefix []byte // the prefix under which the member stores its clients' keys
	logDir string // the directory of the store that holds its Raft log
}

// An access is what a command needs to do to the store.
type access int

const (
	read   access = iota // opens an existing store read-only
	change               // writes to an existing store
	create               // writes, and creates the store if there is none
)

var errNoStore = errors.New("name the store with --db DIR, or set VARVE_DB")

// open returns the store. It reuses the one that is open, unless that is read-only and
// the command needs to write.
func (s *session) open(a access) (*lsm.DB, error) {
	if s.db != nil && (s.writable || a == read) {
		return s.db, nil
	}
	if err := s.close(); err != nil {
		return nil, err
	}
	dir, err := s.locate(a)
	if err != nil {
		return nil, err
	}
	db, err := lsm.Open(dir, s.options(a))
	s.db = db
	s.writable = a != read
	return db, s.explain(err)
}

// locate returns the directory of the store. For a member of a cluster that is the
// member's data store, which may only be read, and locate also sets prefix and logDir.
func (s *session) locate(a access) (dir string, err error) {
	switch {
	case s.dir == "":
		return "", errNoStore
	case !cluster.IsMember(vfs.Disk(), s.dir):
		return s.dir, nil
	case a != read:
		return "", fmt.Errorf("%s belongs to a member of a cluster, which only the cluster may change; "+
			"write through a Redis client, and if the node is damaged, replace it", s.dir)
	}
	dir, s.logDir, err = cluster.Stores(vfs.Disk(), s.dir)
	s.prefix = []byte(cluster.ClientPrefix)
	return dir, err
}

func (s *session) options(a access) *lsm.Options {
	return &lsm.Options{
		ReadOnly: a == read, MustExist: a != create, FS: meteredFS{vfs.Disk(), &s.traffic},
		Logger: slog.New(slog.NewTextHandler(s.stderr, &slog.HandlerOptions{Level: slog.LevelWarn})),
	}
}

// explain rewrites a failure to open the store so that it says what to do next.
func (s *session) explain(err error) error {
	switch {
	case errors.Is(err, lsm.ErrLocked):
		return fmt.Errorf("the store in %s is in use by another process; stop that first, or if it is varve serve, use a Redis client", s.dir)
	case errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%w; a store is a directory, so give --db one, or a new name", err)
	case errors.Is(err, fs.ErrNotExist) && !errors.Is(err, lsm.ErrCorrupt):
		return fmt.Errorf("there is no store in %s; put and import make one", s.dir)
	}
	return err
}

// close closes the store if one is open.
func (s *session) close() error {
	db := s.db
	s.db = nil
	return db.Close()
}

// input opens the named file, or standard input for "-". The size is zero unless it is a
// regular file. A read that blocks, as on a pipe or a terminal, returns when ctx ends.
func (s *session) input(ctx context.Context, name string) (in io.ReadCloser, size int64, err error) {
	f := s.stdin
	if name == "-" && s.inShell {
		return nil, 0, errors.New("in the shell, standard input holds the commands, so - cannot be used")
	}
	if name != "-" {
		if f, err = os.Open(name); err != nil {
			return nil, 0, err
		}
	}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		return f, info.Size(), nil
	}
	r, w := io.Pipe()
	stop := context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	// A read of standard input cannot be interrupted, so nothing waits for this goroutine.
	go func() {
		defer stop()
		_, err := io.Copy(w, f)
		w.CloseWithError(errors.Join(err, f.Close()))
	}()
	return r, 0, nil
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
