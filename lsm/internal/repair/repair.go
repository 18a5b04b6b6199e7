// Package repair makes a damaged store usable again, keeps all that can be saved, and
// reports what was lost.
//
// A repair has five steps. Their order ensures that a crash at any point loses nothing
// more, and that the repair can then be run again.
//
//  1. It reads every file, and decides whether the manifest can be trusted.
//  2. It writes new tables, from the intact blocks of damaged tables and from the logs.
//  3. It gives each damaged file a second name, which the store never reads or deletes.
//  4. It replaces the manifest. This is the commit point.
//  5. It removes the files that the new manifest does not name.
package repair

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
)

// Options bound the memory of a repair, and say how it writes tables.
type Options struct {
	MemtableBytes int64
	Limits        tablecache.Limits
	Output        runwriter.Output // with its sizes and compression
}

// A Report says what a repair did. lsm.RepairReport describes each field.
type Report struct {
	Rebuilt      bool
	LostKeys     []LostKeys
	LostCommits  *LostCommits
	SetAside     []string
	Unrecognized []string
}

// LostKeys is a range [Start, End) in which File had entries that are gone. A nil End is
// unbounded. See lsm.LostKeys.
type LostKeys struct {
	Start, End   []byte
	File         string
	OlderMayShow bool
}

// LostCommits describes the commits that were lost with the rest of a damaged
// write-ahead log. See lsm.LostCommits.
type LostCommits struct {
	File   string
	Offset int64
	After  time.Time
	Writes int64
}

// The files that a repair writes grow with the store, so that it ends with about
// targetFiles of each kind, until they reach these sizes.
const (
	targetFiles       = 64
	maxTableBytes     = 128 << 20
	maxValueFileBytes = 1 << 30
)

// A repairer is the state of one repair, from the end of its survey on.
type repairer struct {
	Options
	Report
	*survey
	ctx          context.Context
	catalog      *catalog.Catalog
	written      []string                 // the names of the new files
	listedValues map[uint64]manifest.File // the version's value files, by number
	openValues   map[uint64]openValueFile // by number
	aside        map[string]bool          // the names of the files to set aside

	// These two serve olderMayShow.
	level0         []manifest.Run // the version's level 0
	hasUnknownKeys bool           // the key range of some table is unknown
}

// Run repairs the store in dir, which the caller has locked. If nothing is damaged, it
// changes nothing and returns the zero Report.
func Run(ctx context.Context, dir catalog.Dir, opts Options) (Report, error) {
	s, err := inspect(ctx, dir)
	if err != nil || s.intact() {
		return Report{}, err
	}
	r := newRepairer(ctx, s, opts)
	v, err := r.buildVersion()
	r.closeValueFiles()
	if err == nil {
		err = r.setAside()
	}
	if err != nil {
		r.catalog.Discard(r.written...)
		return Report{}, err
	}
	if err := r.catalog.Replace(v); err != nil {
		return Report{}, err
	}
	live := setOf(catalog.Names(v))
	obsolete := slices.DeleteFunc(slices.Concat(s.numbered, r.written), func(name string) bool { return live[name] })
	r.catalog.Discard(obsolete...)
	r.reportUnrecognized()
	return r.Report, nil
}

func newRepairer(ctx context.Context, s *survey, opts Options) *repairer {
	r := &repairer{
		Options:        opts,
		Report:         Report{Rebuilt: s.rebuild},
		survey:         s,
		ctx:            ctx,
		catalog:        catalog.New(s.dir, &manifest.Version{NextNumber: s.nextNumber}),
		listedValues:   map[uint64]manifest.File{},
		openValues:     map[uint64]openValueFile{},
		aside:          map[string]bool{},
		level0:         packRuns(s.version.Level0),
		hasUnknownKeys: slices.ContainsFunc(s.version.Level0, func(t *manifest.Table) bool { return !keysAreKnown(t) }),
	}
	for _, f := range s.version.ValueFiles() {
		r.listedValues[f.Number] = f.File
	}
	r.Output.Catalog = r.catalog
	r.Output.Values = r.valueFile
	r.Output.Evacuate = r.damaged // The intact values of a damaged file are copied out of it.
	r.Output.ValueFileBytes = max(r.Output.ValueFileBytes, min(s.version.Weight()/targetFiles, maxValueFileBytes))
	r.Output.TableBytes = max(r.Output.TableBytes, min(s.version.TableBytes()/targetFiles, maxTableBytes))
	return r
}

// buildVersion writes tables in place of the damaged ones and of the logs, and returns
// the store's new version.
func (r *repairer) buildVersion() (*manifest.Version, error) {
	v := &manifest.Version{FlushedSeq: r.version.FlushedSeq}
	kept := map[uint64]bool{} // the ids of the tables of which anything is left
	for level, t := range r.version.Tables {
		run := manifest.Run{t}
		if r.needsSalvage(t) {
			var err error
			if run, err = r.salvage(level, t); err != nil {
				return nil, err
			}
		}
		kept[t.ID] = kept[t.ID] || len(run) > 0
		if level == 0 {
			v.Level0 = append(v.Level0, run...)
		} else {
			v.Deeper[level] = append(v.Deeper[level], run...)
		}
	}
	if err := r.replayLogs(v); err != nil {
		return nil, err
	}
	if r.doubted != nil {
		r.reportMissing(kept)
	}
	if !r.rebuild {
		if disordered, err := r.disordered(v); !disordered {
			return v, err
		}
	}
	return r.mergeAll(v)
}

// needsSalvage reports whether t, or any file that it depends on, is damaged.
func (r *repairer) needsSalvage(t *manifest.Table) bool {
	ingestRecordDamaged := t.Receipt.ID != 0 && r.damaged[t.Receipt.Number]
	valuesDamaged := slices.ContainsFunc(t.Values, func(f manifest.ValueFile) bool { return r.damaged[f.Number] })
	return r.damaged[t.Number] || ingestRecordDamaged || valuesDamaged
}

// checkCanceled is the Progress of a merge, and ends it once the repair is canceled.
func (r *repairer) checkCanceled(int, int64) error { return r.ctx.Err() }

// write writes a run of tables, and notes their files so that a failed repair can remove them.
func (r *repairer) write(source func(compaction.Sink) error) (manifest.Run, error) {
	written, err := r.Output.Write(source)
	r.written = append(r.written, written.Names...)
	return written.Run, err
}

// setAside gives a second name to each file that is damaged, and to each that the version
// does not name, since that may hold what was lost. The first name stays until the
// manifest has been replaced.
func (r *repairer) setAside() error {
	known := setOf(catalog.Names(r.version))
	for _, name := range r.numbered {
		_, number, _ := catalog.Parse(name)
		r.aside[name] = r.aside[name] || r.damaged[number] || !known[name]
	}
	r.aside[catalog.ManifestName] = r.rebuild
	for _, name := range slices.Sorted(maps.Keys(r.aside)) {
		if !r.aside[name] || !r.present[name] {
			continue
		}
		to := name + ".damaged"
		for n := 2; r.present[to]; n++ {
			to = fmt.Sprintf("%s.damaged-%d", name, n)
		}
		if _, err := r.dir.Clone(r.ctx, name, r.dir, to, true); err != nil {
			return err
		}
		r.SetAside = append(r.SetAside, r.dir.Join(to))
	}
	return nil
}

// reportMissing reports the files that the doubted manifest names, and that the
// rebuilt store has nothing of.
func (r *repairer) reportMissing(kept map[uint64]bool) {
	for _, t := range r.doubted.Tables {
		if kept[t.ID] {
			continue
		}
		lost := LostKeys{Start: t.Smallest, End: kv.After(t.Largest), File: r.dir.Join(catalog.Table.Name(t.Number))}
		lost.OlderMayShow = r.olderMayShow(0, t, lost)
		r.LostKeys = append(r.LostKeys, lost)
	}
	for _, log := range r.doubted.Logs {
		if name := catalog.Log.Name(log.Number); !r.present[name] && r.LostCommits == nil {
			r.LostCommits = &LostCommits{File: r.dir.Join(name)}
		}
	}
}

// reportUnrecognized reports the files that were skipped. They may be a user's own,
// so they are left where they are. But once the manifest is lost, nothing tells such
// a file from a table that is damaged at both ends.
func (r *repairer) reportUnrecognized() {
	for _, name := range r.unrecognized {
		r.Unrecognized = append(r.Unrecognized, r.dir.Join(name))
		if kind, _, _ := catalog.Parse(name); kind == catalog.Table && r.rebuild {
			r.loseUnknownKeys(name)
		}
	}
}

// loseUnknownKeys reports a table that may have held any key.
func (r *repairer) loseUnknownKeys(name string) {
	r.LostKeys = append(r.LostKeys, LostKeys{File: r.dir.Join(name), OlderMayShow: true})
}

// damage reports whether err means that a file is damaged, which a repair expects. It
// returns any other error, such as a failed read, and that ends the repair.
func damage(err error) (bool, error) {
	if errors.Is(err, kv.ErrCorrupt) {
		return true, nil
	}
	return false, err
}
