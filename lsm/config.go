package lsm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/vfs"
)

// A config is Options with the defaults filled in, and what follows from them.
type config struct {
	Options
	machine machine
	// budget is that of the store if it is alone in its process, and the sizes
	// follow from it. Beside other stores it may get less: see budgetLedger.
	budget        int64
	memtableBytes int64
	loaderBytes   int64
	minTableBytes int64
	tableKeys     int
	workers       int          // of one flush or compaction; half of the cores are for users
	mostWorkers   int          // of a compaction that writers are waiting for
	stamp         func() int64 // gives a commit its time
	limits        tablecache.Limits
	idleDelay     time.Duration
	pause         func(pausePoint) // nil outside tests
}

func newConfig(opts *Options) (config, error) { return newConfigOn(thisMachine(), opts) }

// newConfigOn checks the options, and derives the sizes of a store on machine m.
func newConfigOn(m machine, opts *Options) (config, error) {
	var c config
	if opts != nil {
		c.Options = *opts
	}
	switch {
	case c.MemoryBudget != 0 && c.MemoryBudget < minBudget:
		return c, fmt.Errorf("varve: MemoryBudget is %d bytes; use at least 4 MiB (4 << 20), or 0 for the default", c.MemoryBudget)
	case c.Sync < SyncAlways || c.Sync > SyncNever:
		return c, fmt.Errorf("varve: Sync is %d; use SyncAlways, SyncPeriodic or SyncNever", c.Sync)
	case c.SyncInterval < 0:
		return c, fmt.Errorf("varve: SyncInterval is %v; use a positive time, or 0 for the default", c.SyncInterval)
	case c.Compression < CompressionS2 || c.Compression > CompressionNone:
		return c, fmt.Errorf("varve: Compression is %d; use CompressionS2, CompressionZstd or CompressionNone", c.Compression)
	case c.InMemory && c.FS != nil:
		return c, errors.New("varve: InMemory and FS are both set; use one or the other")
	case c.InMemory && (c.ReadOnly || c.MustExist):
		return c, fmt.Errorf("varve: an InMemory store starts empty, so it cannot be ReadOnly or MustExist: %w", fs.ErrNotExist)
	case c.InMemory:
		c.FS = vfs.Memory()
	case c.FS == nil:
		c.FS = vfs.Disk()
	}
	if now := c.Now; now != nil {
		c.stamp = func() int64 { return millis(now()) }
	} else {
		c.Now, c.stamp = time.Now, systemStamp()
	}
	c.SyncInterval, c.idleDelay = cmp.Or(c.SyncInterval, time.Second), time.Second

	budget := m.budget(c.MemoryBudget)
	sizes := divideBudget(budget)
	c.machine, c.budget = m, budget
	c.memtableBytes = sizes.memtableBytes
	c.mostWorkers = min(m.cores, int(max(min(budget/(64<<20), 8), 1)))
	c.workers = min((m.cores+1)/2, c.mostWorkers)
	c.loaderBytes = budget / 4
	c.minTableBytes = max(c.memtableBytes/8, 256<<10)
	// A table's writer holds 8 bytes for each key.
	c.tableKeys = int(min(max(budget/128/int64(max(c.mostWorkers, 2)), 128<<10), 4<<20))
	c.limits = tablecache.Limits{CacheBytes: sizes.cacheBytes, RootBytes: sizes.rootBytes, MapBytes: m.mapBytes()}
	if c.InMemory { // Its files take no descriptors from other stores.
		c.limits.OpenFiles = tablecache.MaxOpenFiles
	}
	return c, nil
}

func (c *config) now() int64 { return millis(c.Now()) }

func (c *config) info(msg string, attrs ...slog.Attr) {
	if c.Logger != nil {
		c.log(slog.LevelInfo, msg, attrs...)
	}
}

// log is never called under db.mu, so a handler may ask for Stats.
func (c *config) log(level slog.Level, msg string, attrs ...slog.Attr) {
	cmp.Or(c.Logger, slog.Default()).LogAttrs(context.Background(), level, "varve: "+msg, attrs...)
}
