package lsm

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/versions"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/vfs"
)

// A setup is Options that have been checked, with their defaults filled in. Tests change
// one before they open a store with it.
type setup struct {
	*config.Config
	fs        vfs.FS
	mustExist bool
	pause     func(versions.PausePoint) // nil outside tests
}

// newSetup checks the options, which may be nil, for a store on machine m.
func newSetup(opts *Options, m config.Machine) (setup, error) {
	o := *cmp.Or(opts, new(Options))
	if err := o.check(); err != nil {
		return setup{}, err
	}
	settings := config.Settings{
		MemoryBudget:   o.MemoryBudget,
		SyncEachCommit: o.Sync == SyncAlways,
		PlainLogWrites: o.PlainLogWrites,
		Compression:    sstable.Compression(o.Compression),
		ReadOnly:       o.ReadOnly,
		InMemory:       o.InMemory,
		Logger:         o.Logger,
		Clock:          o.Now,
	}
	if o.Sync == SyncPeriodic {
		settings.SyncInterval = cmp.Or(o.SyncInterval, time.Second)
	}
	s := setup{Config: config.New(settings, m), fs: o.FS, mustExist: o.MustExist}
	if o.InMemory {
		s.fs = vfs.Memory()
	} else if o.FS == nil {
		s.fs = vfs.Disk()
	}
	return s, nil
}

// check returns an error that names the first option that is wrong.
func (o *Options) check() error {
	switch {
	case o.MemoryBudget != 0 && o.MemoryBudget < config.MinBudget:
		return fmt.Errorf("varve: MemoryBudget is %d bytes; use at least 4 MiB (4 << 20), or 0 for the default", o.MemoryBudget)
	case o.Sync < SyncAlways || o.Sync > SyncNever:
		return fmt.Errorf("varve: Sync is %d; use SyncAlways, SyncPeriodic or SyncNever", o.Sync)
	case o.SyncInterval < 0:
		return fmt.Errorf("varve: SyncInterval is %v; use a positive time, or 0 for the default", o.SyncInterval)
	case o.Compression < CompressionS2 || o.Compression > CompressionNone:
		return fmt.Errorf("varve: Compression is %d; use CompressionS2, CompressionZstd or CompressionNone", o.Compression)
	case o.InMemory && o.FS != nil:
		return errors.New("varve: InMemory and FS are both set; use one or the other")
	case o.InMemory && (o.ReadOnly || o.MustExist):
		return fmt.Errorf("varve: an InMemory store starts empty, so it cannot be ReadOnly or MustExist: %w", fs.ErrNotExist)
	}
	return nil
}
