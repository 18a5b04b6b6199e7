package lsm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/repair"
	"github.com/varve/varve/lsm/internal/runwriter"
)

// A RepairReport says what Repair did. The zero report means that the store was
// whole, and was not changed.
type RepairReport struct {
	// ManifestRebuilt says that the manifest was lost, and the store was put
	// together from the files that were there. The loss of a whole file cannot
	// then be seen, and if a crash had left replaced files behind, keys deleted
	// just before it may be back.
	ManifestRebuilt bool
	// LostKeys are the ranges in which a table had entries that are gone.
	LostKeys []LostKeys
	// LostCommits is nil unless a log was damaged.
	LostCommits *LostCommits
	// SetAside has the paths at which damaged and unfinished files now lie.
	// The store never reads or deletes them.
	SetAside []string
	// Unrecognized has the paths of files that are named like the store's own, but
	// have no varve header or footer. They may be yours, or damaged beyond
	// recognition, so they were skipped and left where they are. If the manifest was
	// rebuilt, a table among them is also in LostKeys, with every key as its range.
	Unrecognized []string
}

// String returns the report as lines of text, with keys and paths quoted.
func (r RepairReport) String() string {
	var lines []string
	if r.ManifestRebuilt {
		lines = append(lines, "rebuilt the manifest from the files that were there")
	}
	for _, l := range r.LostKeys {
		end := fmt.Sprintf("up to %q", l.End)
		if l.End == nil {
			end = "on"
		}
		line := fmt.Sprintf("lost entries of %q, from %q %s", l.File, l.Start, end)
		if l.OlderMayShow {
			line += "; older values may show there"
		}
		lines = append(lines, line)
	}
	if l := r.LostCommits; l != nil {
		line := fmt.Sprintf("lost the commits from offset %d of %q on: at least %d writes", l.Offset, l.File, l.Writes)
		if !l.After.IsZero() {
			line += ", made after " + l.After.Format(time.RFC3339Nano)
		}
		lines = append(lines, line)
	}
	for _, path := range r.SetAside {
		lines = append(lines, fmt.Sprintf("set aside %q", path))
	}
	for _, path := range r.Unrecognized {
		lines = append(lines, fmt.Sprintf("skipped %q, which has nothing that varve can read", path))
	}
	return cmp.Or(strings.Join(lines, "\n"), "nothing was damaged")
}

// LostKeys is a range in which some entries were lost.
type LostKeys struct {
	Range
	File string // that held them
	// OlderMayShow says that other tables reach into the range, so that a key
	// may have an older value again, or be back after a delete.
	OlderMayShow bool
}

// LostCommits describes the newest commits, which were lost with the rest of a
// damaged log. All earlier ones were kept.
type LostCommits struct {
	_ [0]func() // not comparable, so it may gain any field

	File   string
	Offset int64
	After  time.Time // of the last commit kept, or zero if that is not known
	Writes int64     // at least this many puts and deletes
}

// Repair makes a damaged store open again, and reports what was lost. It keeps
// every intact block of every table, and the commits in the logs up to the first
// damage. It deletes no damaged file, and may be run again if it is cut short.
//
// The store must be closed. One in a newer format is left untouched.
func Repair(ctx context.Context, dir string, opts *Options) (report RepairReport, err error) {
	cfg, err := newSetup(opts, config.ThisMachine())
	if err == nil && cfg.ReadOnly {
		err = ErrReadOnly
	} else if ctx == nil {
		err = errNilContext
	}
	if err != nil {
		return report, err
	}
	lock, err := lockDir(dir, cfg, catalog.ReadWrite)
	if err != nil {
		return report, err
	}
	done, err := repair.Run(ctx, lock.Dir, repair.Options{
		MemtableBytes: cfg.MemtableBytes,
		Limits:        cfg.TableCache,
		Output: runwriter.Output{
			Compression: cfg.Compression, TableKeys: cfg.TableKeys,
			TableBytes: cfg.MinTableBytes, ValueFileBytes: cfg.MinTableBytes,
		},
	})
	if err = errors.Join(err, lock.Undo()); err != nil {
		return report, err
	}
	report = RepairReport{ManifestRebuilt: done.Rebuilt, SetAside: done.SetAside, Unrecognized: done.Unrecognized}
	if l := done.LostCommits; l != nil {
		report.LostCommits = &LostCommits{File: l.File, Offset: l.Offset, After: l.After, Writes: l.Writes}
	}
	for _, lost := range done.LostKeys {
		report.LostKeys = append(report.LostKeys, LostKeys{Range{lost.Start, lost.End}, lost.File, lost.OlderMayShow})
	}
	return report, nil
}
