// Package config works out a store's sizes from its memory budget and its machine,
// and gives the parts of the engine the clock and the logger.
package config

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/sstable"
)

// Settings are what the user chose, after package lsm has checked them. They mirror
// lsm.Options, which describes each.
type Settings struct {
	MemoryBudget int64 // zero for the default
	// SyncEachCommit is lsm.SyncAlways.
	SyncEachCommit bool
	// SyncInterval is zero unless the mode is lsm.SyncPeriodic.
	SyncInterval   time.Duration
	PlainLogWrites bool
	Compression    sstable.Compression
	ReadOnly       bool
	InMemory       bool
	Logger         *slog.Logger     // may be nil
	Clock          func() time.Time // nil for the system's
}

// A Config is the settings of a store, and all that follows from them. It does not
// change once the store is open. Tests shrink its sizes before that.
type Config struct {
	Settings
	Machine Machine

	// Budget is the store's memory budget if it is alone in its process, and the sizes below
	// follow from it. Beside other stores it may get less: see Ledger.
	Budget        int64
	MemtableBytes int64
	LoaderBytes   int64 // the memory of each bulk load
	MinTableBytes int64
	TableKeys     int // the most in one table
	TableCache    tablecache.Limits
	// DeadRangeBytes limits the memory of the dead ranges that all readers share. The
	// private ones, of snapshots, transactions and iterators, together get as much again.
	DeadRangeBytes int64
	// IteratorBytes is how much the open iterators may together hold in blocks. Those that
	// are opened beyond it, and all if it is zero, hold little and are slower.
	IteratorBytes int64

	// Workers is how many goroutines share one flush or compaction. It leaves half of
	// the cores to the program. MostWorkers is for a compaction that writers wait for.
	Workers, MostWorkers int
	// IdleDelay is the period over which writes are counted, to tell whether the store
	// is idle.
	IdleDelay time.Duration

	share *share // nil until JoinLedger
}

// New derives the configuration of a store on machine m.
func New(s Settings, m Machine) *Config {
	budget := m.budget(s.MemoryBudget)
	sizes := divideBudget(budget)
	c := &Config{
		Settings:      s,
		Machine:       m,
		Budget:        budget,
		MemtableBytes: sizes.memtableBytes,
		LoaderBytes:   budget / 4,
		MinTableBytes: max(sizes.memtableBytes/8, 256<<10),
		TableCache:    tablecache.Limits{CacheBytes: sizes.cacheBytes, RootBytes: sizes.rootBytes, MapBytes: m.mapBytes()},
		// The floor leaves room for a few dead ranges whose bounds are the longest keys.
		DeadRangeBytes: max(sizes.memtableBytes/16, 1<<20),
		IteratorBytes:  budget/8 + 4<<20,
		IdleDelay:      time.Second,
	}
	// Each worker needs buffers, so a small budget allows few.
	const budgetPerWorker, maxWorkers = 64 << 20, 8
	c.MostWorkers = min(m.Cores, int(max(min(budget/budgetPerWorker, maxWorkers), 1)))
	c.Workers = min((m.Cores+1)/2, c.MostWorkers)
	// A table's writer holds 8 bytes for each key, to build the filter at the end.
	// Together the workers get a sixteenth of the budget for that.
	const budgetPerKey, minTableKeys, maxTableKeys = 8 * 16, 128 << 10, 4 << 20
	c.TableKeys = int(min(max(budget/budgetPerKey/int64(max(c.MostWorkers, 2)), minTableKeys), maxTableKeys))
	if s.InMemory {
		// Its files take no descriptors, so it need not share them with other stores.
		c.TableCache.OpenFiles = tablecache.MaxOpenFiles
	}
	return c
}

// Info logs a routine message, but only if the user has set a Logger.
func (c *Config) Info(msg string, attrs ...slog.Attr) {
	if c.Logger != nil {
		c.Log(slog.LevelInfo, msg, attrs...)
	}
}

// Log logs a message to the user's Logger, or else to the default one. The handler may ask
// the store for its Stats, so the caller must hold none of the locks that those take.
func (c *Config) Log(level slog.Level, msg string, attrs ...slog.Attr) {
	cmp.Or(c.Logger, slog.Default()).LogAttrs(context.Background(), level, "varve: "+msg, attrs...)
}
