package lsm

import (
	"errors"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/storeerr"
	"github.com/varve/varve/vfs"
)

// Test for these with errors.Is.
var (
	// ErrNotFound means that a key is absent.
	ErrNotFound = storeerr.ErrNotFound
	// ErrClosed means that the store, or the snapshot, transaction, iterator or
	// loader, has ended.
	ErrClosed = storeerr.ErrClosed
	// ErrReadOnly means a change to a store that was opened with ReadOnly.
	ErrReadOnly = errors.New("varve: store is read-only; open it without ReadOnly to write")
	// ErrLocked means that the store is open elsewhere.
	ErrLocked = vfs.ErrLocked
	// ErrCorrupt means that a file is damaged or missing. With errors.As it gives a
	// *kv.CorruptError, which has the file and the offset.
	ErrCorrupt = kv.ErrCorrupt
	// ErrNewerFormat means that a later version of varve wrote the store.
	ErrNewerFormat = kv.ErrNewerFormat
	// ErrConflict means that a transaction read something that has been written
	// since. Nothing was written; run it again.
	ErrConflict = storeerr.ErrConflict
	// ErrTooLarge means that a key is over 64 KiB, a value over 512 MiB or a
	// batch over 1 GiB. Nothing was written.
	ErrTooLarge = errors.New("varve: too large")
)

var errNilFunc = errors.New("varve: the function is nil")

var errNilContext = errors.New("varve: the context is nil; use context.Background()")
