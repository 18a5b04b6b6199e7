package lsm

import (
	"log/slog"
	"time"

	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// Options configure a store. The zero value is a good choice, and any of them
// may differ from one Open to the next.
type Options struct {
	// MemoryBudget is the ceiling, in bytes, for memtables, caches, indexes and
	// filters together. Zero means 256 MiB. The least is 4 MiB. It is lowered
	// to fit a container's limit or the address space, which all the stores of a
	// process share.
	MemoryBudget int64
	// Sync says what a power cut may lose.
	Sync SyncMode
	// SyncInterval is the most that SyncPeriodic may lose. Zero means a second.
	SyncInterval time.Duration
	// PlainLogWrites makes every write to the log a system call. Without it,
	// SyncPeriodic and SyncNever write bursts through a memory mapping, which makes
	// small puts several times faster. But a goroutine that waits in a page fault
	// holds up the garbage collector, so there is then a small chance that a frozen
	// or hung file system stops the whole process, and not only its writers.
	PlainLogWrites bool
	// Compression applies to the tables written from now on. Unless it is
	// CompressionNone, large values are also compressed in the write-ahead log.
	Compression Compression
	// ReadOnly opens an existing store and changes no byte of it. Any number of
	// readers may share a store, but not with a writer. If the logs of a store
	// that crashed do not fit the budget, the rest of them goes to a file in the
	// system's temporary directory.
	ReadOnly bool
	// MustExist makes Open fail, with an error that wraps fs.ErrNotExist, in
	// place of creating a store.
	MustExist bool
	// InMemory makes a store that touches no disk and is gone after Close.
	InMemory bool
	// Logger hears of recovery, stalls and background errors. If it is nil,
	// warnings and errors go to slog's default logger. It may be called under
	// the store's locks, so its handler must not write to the store.
	Logger *slog.Logger
	// Now is the clock for expiry. Any goroutine may call it, under the store's
	// locks, so it must not use the store. Nil means time.Now.
	Now func() time.Time
	// FS is the file system. Nil means the disk.
	FS vfs.FS
}

// A SyncMode says when writes reach the disk. In every mode, a write that has
// returned survives the death of the process, and a power cut leaves a prefix
// of the commits, each whole.
type SyncMode int

// The sync modes.
const (
	SyncAlways   SyncMode = iota // before a write returns; concurrent writes share a sync
	SyncPeriodic                 // within Options.SyncInterval
	SyncNever                    // at Sync and Close, and as memtables are flushed
)

// Compression is how tables are compressed.
type Compression int

// The compressions.
const (
	CompressionS2   = Compression(sstable.S2)   // fast
	CompressionZstd = Compression(sstable.Zstd) // smaller, and slower to read
	CompressionNone = Compression(sstable.None)
)
