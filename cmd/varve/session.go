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
	prefix   []byte // of the clients' keys, if the store is a member's data
	logDir   string // of that member
	traffic  traffic
}

type access int

const (
	read access = iota
	change
	create
)

var errNoStore = errors.New("name the store with --db DIR, or set VARVE_DB")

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
	s.db, s.writable = db, a != read
	return db, s.explain(err)
}

// locate returns the directory of the store.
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

// explain puts a failure to open the store in the command's terms.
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

func (s *session) close() error {
	db := s.db
	s.db = nil
	return db.Close()
}

// input returns a file to read, or standard input for "-". A read that waits, as
// on a pipe or a terminal, ends with ctx.
func (s *session) input(ctx context.Context, name string) (in io.ReadCloser, size int64, err error) {
	f := s.stdin
	if name == "-" && s.inShell {
		return nil, 0, errors.New("in the shell, standard input holds the commands, so - cannot be used")
	} else if name != "-" {
		if f, err = os.Open(name); err != nil {
			return nil, 0, err
		}
	}
	if info, err := f.Stat(); err == nil && info.Mode().IsRegular() {
		return f, info.Size(), nil
	}
	r, w := io.Pipe()
	stop := context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() { // nothing can stop a read of standard input, so nothing waits for this
		defer stop()
		_, err := io.Copy(w, f)
		w.CloseWithError(errors.Join(err, f.Close()))
	}()
	return r, 0, nil
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }
