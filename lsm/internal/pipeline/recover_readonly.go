package pipeline

import (
	"log/slog"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/memtable"
)

// A readOnlyReplay takes the full memtables of a store that may not flush them.
//
// The budget has room for two memtables: the one being filled, and the last full
// one. That is enough for a store that crashed with the same budget. Older
// memtables are spilled to scratch tables, which only this process sees.
type readOnlyReplay struct {
	p          *Pipeline
	spiller    recovery.Spiller
	spilledSeq uint64        // of the last write in the spiller
	kept       []*generation // newer than all in the spiller; oldest first
	failed     bool          // nothing more is spilled
}

func (p *Pipeline) newReadOnlyReplay(v *manifest.Version) *readOnlyReplay {
	out := p.Output.OnTop(0)
	// A checkpoint copies the scratch tables, so their names must be unlike any that
	// the store will use.
	out.Catalog = catalog.New(p.Catalog.Dir, &manifest.Version{NextNumber: catalog.BranchNumber(v.NextNumber)})
	return &readOnlyReplay{p: p, spiller: recovery.Spiller{Tables: p.Tables, Output: out, Base: v}}
}

// add takes over a full memtable, whose last write has the given number.
func (r *readOnlyReplay) add(mem *memtable.Table, lastSeq uint64) {
	r.kept = append(r.kept, &generation{mem: mem, lastSeq: lastSeq})
	if len(r.kept) < 2 || r.failed {
		return
	}
	oldest := r.kept[0]
	if err := r.spiller.Add(oldest.mem); err != nil {
		r.failed = true
		r.p.Config.Log(slog.LevelWarn, "the logs are held in memory, beyond the budget, since the temporary directory cannot take them",
			slog.Any("error", err))
		return
	}
	oldest.mem.Free()
	r.spilledSeq = oldest.lastSeq
	r.kept = r.kept[1:]
}

// publish shows readers all that add was given.
func (r *readOnlyReplay) publish() error {
	if r.spilledSeq > 0 {
		v, err := r.spiller.Base.Apply(manifest.Edit{FlushedSeq: r.spilledSeq, Tables: r.spiller.Finish()})
		if err != nil {
			return err
		}
		r.p.Versions.ShowUnsaved(v)
	}
	for _, g := range r.kept {
		r.p.sealRecovered(g)
	}
	r.kept = nil
	return nil
}

// free frees the memtables that have not been published.
func (r *readOnlyReplay) free() {
	for _, g := range r.kept {
		g.mem.Free()
	}
}
