package repair

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/wal"
)

// A survey is what reading a directory shows.
type survey struct {
	dir      catalog.Dir
	names    []string        // in the directory, less the unrecognized ones
	present  map[string]bool // the same names
	numbered []string
	// unrecognized has the names that look like ours, of files whose contents do not.
	unrecognized []string
	nextNumber   uint64

	// What the files say of themselves. A table that does not open has only its
	// number and, if a stamp is left, its id.
	tables []*manifest.Table
	byID   map[uint64]*manifest.Table // the first of tables with each id, whatever its name
	logs   []manifest.File
	// The value files, by the number in their stamps; File has that in their names.
	values   map[uint64]manifest.File
	loads    map[*manifest.Table]uint64 // the id of the bulk load that wrote a table
	receipts map[uint64]receipt         // by id
	// The lowest and highest sequence numbers at which a frame starts.
	firstSeq, lastSeq uint64

	// version is the manifest's or, to rebuild that, has every file.
	version *manifest.Version
	rebuild bool
	// doubted is a manifest that is rebuilt because it may be an old copy. It may
	// also be current, so the files that it names and that are gone are reported.
	doubted    *manifest.Version
	damaged    map[uint64]bool // files, by number
	logsBroken bool
}

type receipt struct {
	manifest.File
	seq uint64
}

func (s *survey) whole() bool { return !s.rebuild && !s.logsBroken && len(s.damaged) == 0 }

func inspect(ctx context.Context, dir catalog.Dir) (s *survey, err error) {
	s = &survey{
		dir: dir, byID: map[uint64]*manifest.Table{}, damaged: map[uint64]bool{}, firstSeq: kv.MaxSeq,
		values: map[uint64]manifest.File{}, loads: map[*manifest.Table]uint64{}, receipts: map[uint64]receipt{},
	}
	all, err := dir.List()
	if err != nil {
		return nil, err
	}
	s.version, err = dir.ReadManifest()
	if s.rebuild, err = damage(err); err != nil {
		return nil, err
	}
	s.nextNumber = catalog.NumberAfter(all)
	if s.names, err = dir.Own(all, s.version); err != nil {
		return nil, err
	}
	s.present = setOf(s.names)
	s.unrecognized = slices.DeleteFunc(all, func(name string) bool { return s.present[name] })
	for _, name := range s.names {
		if _, err := damage(errors.Join(ctx.Err(), s.identify(name))); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(s.logs, func(a, b manifest.File) int { return cmp.Compare(a.Number, b.Number) })
	if !s.rebuild {
		s.nextNumber = max(s.nextNumber, s.version.NextNumber)
		if err := s.judgeManifest(); err != nil {
			return nil, err
		}
	}
	if s.rebuild {
		// The counter is lost, and a checkpoint may have files that the store has since removed.
		s.nextNumber = catalog.BranchNumber(s.nextNumber)
		if err := s.piece(); err != nil {
			return nil, err
		}
	}
	if err := tablecache.VerifyFiles(ctx, dir, s.version, func(f manifest.File, _ error) { s.damaged[f.Number] = true }); err != nil {
		return nil, err
	}
	_, err = recovery.Logs(dir, s.version.Logs, s.version.FlushedSeq, recovery.Discard)
	s.logsBroken, err = damage(err)
	return s, err
}

// piece puts a version together from what the files say of themselves. It leaves
// out the tables of a bulk load that has no receipt, and so never committed.
func (s *survey) piece() error {
	s.version = &manifest.Version{Logs: s.logs}
	for _, t := range s.tables {
		if load := s.loads[t]; load != 0 {
			r, ok := s.receipts[load]
			if !ok {
				continue
			}
			t.Receipt, t.MinSeq, t.MaxSeq = r.File, r.seq, r.seq
		}
		s.version.Level0 = append(s.version.Level0, t)
		_, err := damage(tablecache.WithFile(s.dir, t, func(file sstable.Table) error {
			r, err := sstable.Open(file)
			if err != nil {
				return err
			}
			pointed, err := tablecache.Pointed(r)
			for _, number := range slices.Sorted(maps.Keys(pointed)) {
				f := s.values[number]
				f.Number = number
				t.Values = append(t.Values, manifest.ValueFile{File: f, LiveBytes: pointed[number]})
			}
			return err
		}))
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *survey) identifyValues(number uint64) error {
	name := catalog.Values.Name(number)
	file, size, err := s.dir.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it is only read
	id, stamped, err := values.Identify(wire.Source{Name: s.dir.Join(name), File: file}, size)
	if _, taken := s.values[stamped]; err == nil && (!taken || stamped == number) {
		s.values[stamped] = manifest.File{Number: number, ID: id, Size: size}
	}
	return err
}

func (s *survey) identify(name string) error {
	kind, number, ok := catalog.Parse(name)
	if !ok {
		return nil
	}
	s.numbered = append(s.numbered, name)
	file := manifest.File{Number: number}
	switch kind {
	case catalog.Values:
		return s.identifyValues(number)
	case catalog.IngestRecord:
		f, seq, err := s.dir.ReadIngestRecord(file)
		if err == nil && seq-1 < kv.MaxSeq/2 {
			s.receipts[f.ID] = receipt{f, seq}
		}
		return err
	case catalog.Log:
		summary, err := recovery.Log(s.dir, file, func(f wal.Frame, _ *batch.Batch) error {
			s.firstSeq = min(s.firstSeq, f.Seq)
			return nil
		})
		file.ID, s.lastSeq = summary.ID, max(s.lastSeq, summary.LastSeq)
		s.logs = append(s.logs, file)
		return err
	}
	t := &manifest.Table{File: file}
	s.tables = append(s.tables, t)
	return tablecache.WithFile(s.dir, t, func(file sstable.Table) (err error) {
		t.Size = file.Size
		if t.ID, s.loads[t], err = sstable.Identify(file); err != nil {
			return err
		}
		if s.byID[t.ID] == nil {
			s.byID[t.ID] = t
		}
		r, err := sstable.Open(file)
		if err == nil {
			t.Properties = r.Properties()
		}
		return err
	})
}

func setOf(names []string) map[string]bool {
	set := make(map[string]bool, len(names))
	for _, name := range names {
		set[name] = true
	}
	return set
}
