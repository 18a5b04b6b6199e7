// Package repair makes a damaged store whole again, with what can be saved.
//
// It first only reads. Then it writes new tables, puts a second name on each
// damaged file, replaces the manifest, and last removes what that no longer
// names, so a crash at any point loses nothing more.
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

// A Report is what lsm.RepairReport describes.
type Report struct {
	Rebuilt      bool
	LostKeys     []LostKeys
	LostCommits  *LostCommits
	SetAside     []string
	Unrecognized []string
}

// LostKeys is what lsm.LostKeys describes.
type LostKeys struct {
	Start, End   []byte
	File         string
	OlderMayShow bool
}

// LostCommits is what lsm.LostCommits describes.
type LostCommits struct {
	File   string
	Offset int64
	After  time.Time
	Writes int64
}

type repairer struct {
	Options
	Report
	*survey
	ctx     context.Context
	catalog *catalog.Catalog
	written []string                 // new files
	listed  map[uint64]manifest.File // the version's value files
	opened  map[uint64]openValues
	aside   map[string]bool // the names of the files to keep aside

	// For finding the tables that reach into a lost range:
	level0      []manifest.Run // the version's level 0
	undescribed bool           // the keys of some table are unknown
}

// Run repairs the store in dir, which the caller has locked.
func Run(ctx context.Context, dir catalog.Dir, opts Options) (Report, error) {
	s, err := inspect(ctx, dir)
	if err != nil || s.whole() {
		return Report{}, err
	}
	r := &repairer{Options: opts, survey: s, ctx: ctx, aside: map[string]bool{}, opened: map[uint64]openValues{}}
	r.Rebuilt, r.listed = s.rebuild, map[uint64]manifest.File{}
	for _, f := range s.version.ValueFiles() {
		r.listed[f.Number] = f.File
	}
	r.level0 = packRuns(s.version.Level0)
	r.undescribed = slices.ContainsFunc(s.version.Level0, func(t *manifest.Table) bool { return !isDescribed(t) })
	r.catalog = catalog.New(dir, &manifest.Version{NextNumber: s.nextNumber})
	r.Output.Catalog, r.Output.Values, r.Output.Evacuate = r.catalog, r.valueFile, r.damaged
	r.Output.ValueFileBytes = max(r.Output.ValueFileBytes, min(s.version.Weight()/64, 1<<30))
	r.Output.TableBytes = max(r.Output.TableBytes, min(s.version.TableBytes()/64, 128<<20))
	v, err := r.mend()
	r.closeValues()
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
	r.catalog.Discard(slices.DeleteFunc(slices.Concat(s.numbered, r.written), func(name string) bool { return live[name] })...)
	r.reportUnrecognized()
	return r.Report, nil
}

// mend writes the tables that the store lacks, and returns its new version.
func (r *repairer) mend() (*manifest.Version, error) {
	v := &manifest.Version{FlushedSeq: r.version.FlushedSeq}
	kept := map[uint64]bool{} // the ids of the tables of which anything is left
	for level, t := range r.version.Tables {
		run := manifest.Run{t}
		if r.damaged[t.Number] || t.Receipt.ID != 0 && r.damaged[t.Receipt.Number] ||
			slices.ContainsFunc(t.Values, func(f manifest.ValueFile) bool { return r.damaged[f.Number] }) {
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

func (r *repairer) write(source func(compaction.Sink) error) (manifest.Run, error) {
	written, err := r.Output.Write(source)
	r.written = append(r.written, written.Names...)
	return written.Run, err
}

// setAside gives a second name to the files that are damaged, or that nothing
// accounts for and may hold what was lost.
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
		lost.OlderMayShow = r.olderWithin(0, t, lost)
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

// damage sorts an error: true for damage, and back with any other.
func damage(err error) (bool, error) {
	if errors.Is(err, kv.ErrCorrupt) {
		return true, nil
	}
	return false, err
}
