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
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/recovery"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/wal"
)

// A survey is what reading every file of a store's directory shows.
type survey struct {
	dir      catalog.Dir
	names    []string        // in the directory, less the unrecognized ones
	present  map[string]bool // the same names
	numbered []string        // those of names that have a file number
	// unrecognized has the files that are named like ours, but whose contents are not.
	unrecognized []string
	nextNumber   uint64 // for the first new file

	// The fields of this group come from the files themselves, not from the manifest. A
	// table that does not open has only its number, its size and, if its header or footer
	// is left, its id.
	tables []*manifest.Table
	byID   map[uint64]*manifest.Table // the first of tables with each id, whatever its name
	logs   []manifest.File
	// valueFiles is keyed by the number that a file records, which is what pointers use.
	// File.Number is the number in its name. The two differ if the file has been renamed.
	valueFiles    map[uint64]manifest.File
	loadIDs       map[*manifest.Table]uint64 // of the bulk load that wrote each table, or zero
	ingestRecords map[uint64]ingestRecord    // by the id of their load
	// firstSeq and lastSeq are the lowest and highest sequence numbers at which a commit
	// in any log starts. With no commit, they are kv.MaxSeq and zero.
	firstSeq, lastSeq uint64

	// version is the manifest's or, if rebuild is set, one that has every file.
	version *manifest.Version
	rebuild bool
	// doubted is a manifest that is rebuilt because it may be an old copy. It may
	// also be current, so the files that it names and that are gone are reported.
	doubted     *manifest.Version
	damaged     map[uint64]bool // the damaged or missing files other than logs, by number
	logsDamaged bool
}

// An ingestRecord is the file that shows a bulk load to have committed, and at which
// sequence number.
type ingestRecord struct {
	manifest.File
	seq uint64
}

// intact reports whether there is nothing to repair.
func (s *survey) intact() bool { return !s.rebuild && !s.logsDamaged && len(s.damaged) == 0 }

// inspect surveys dir. It writes nothing.
func inspect(ctx context.Context, dir catalog.Dir) (*survey, error) {
	s := &survey{
		dir:           dir,
		byID:          map[uint64]*manifest.Table{},
		valueFiles:    map[uint64]manifest.File{},
		loadIDs:       map[*manifest.Table]uint64{},
		ingestRecords: map[uint64]ingestRecord{},
		firstSeq:      kv.MaxSeq,
		damaged:       map[uint64]bool{},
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
		// Damage is passed over here. The checks at the end find it again in the files
		// that turn out to be part of the store.
		if _, err := damage(errors.Join(ctx.Err(), s.identify(name))); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(s.logs, func(a, b manifest.File) int { return cmp.Compare(a.Number, b.Number) })
	if !s.rebuild {
		s.nextNumber = max(s.nextNumber, s.version.NextNumber)
		if err := s.detectStaleManifest(); err != nil {
			return nil, err
		}
	}
	if s.rebuild {
		// The counter of file numbers is lost. A checkpoint may have files that the store
		// has since removed, and their numbers must not be used again.
		s.nextNumber = catalog.BranchNumber(s.nextNumber)
		if err := s.versionFromFiles(); err != nil {
			return nil, err
		}
	}
	markDamaged := func(f manifest.File, _ error) { s.damaged[f.Number] = true }
	if err := tablecache.VerifyFiles(ctx, dir, s.version, markDamaged); err != nil {
		return nil, err
	}
	_, err = recovery.Logs(dir, s.version.Logs, s.version.FlushedSeq, recovery.Discard)
	s.logsDamaged, err = damage(err)
	return s, err
}

// versionFromFiles puts a version together without the manifest. Files do not record
// their levels, so every table goes to level 0, in no particular order.
func (s *survey) versionFromFiles() error {
	s.version = &manifest.Version{Logs: s.logs}
	for _, t := range s.tables {
		if loadID := s.loadIDs[t]; loadID != 0 {
			record, committed := s.ingestRecords[loadID]
			if !committed {
				continue
			}
			t.Receipt = record.File
			t.MinSeq, t.MaxSeq = record.seq, record.seq
		}
		s.version.Level0 = append(s.version.Level0, t)
		if _, err := damage(s.findValueFiles(t)); err != nil {
			return err
		}
	}
	return nil
}

// findValueFiles reads t to fill in the value files that it points into.
func (s *survey) findValueFiles(t *manifest.Table) error {
	return tablecache.WithFile(s.dir, t, func(file sstable.Table) error {
		r, err := sstable.Open(file)
		if err != nil {
			return err
		}
		pointed, err := tablecache.Pointed(r)
		for _, number := range slices.Sorted(maps.Keys(pointed)) {
			f := s.valueFiles[number]
			f.Number = number
			t.Values = append(t.Values, manifest.ValueFile{File: f, LiveBytes: pointed[number]})
		}
		return err
	})
}

// identify adds to the survey what one file says of itself.
func (s *survey) identify(name string) error {
	kind, number, ok := catalog.Parse(name)
	if !ok {
		return nil
	}
	s.numbered = append(s.numbered, name)
	switch kind {
	case catalog.Values:
		return s.identifyValueFile(number)
	case catalog.IngestRecord:
		return s.identifyIngestRecord(number)
	case catalog.Log:
		return s.identifyLog(number)
	default:
		return s.identifyTable(number)
	}
}

func (s *survey) identifyValueFile(number uint64) error {
	name := catalog.Values.Name(number)
	file, size, err := s.dir.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // It was only read.
	id, recorded, err := values.Identify(wire.Source{Name: s.dir.Join(name), File: file}, size)
	if err != nil {
		return err
	}
	// Of several copies of a file, the one that still has its own name wins.
	if _, taken := s.valueFiles[recorded]; !taken || recorded == number {
		s.valueFiles[recorded] = manifest.File{Number: number, ID: id, Size: size}
	}
	return nil
}

func (s *survey) identifyIngestRecord(number uint64) error {
	f, seq, err := s.dir.ReadIngestRecord(manifest.File{Number: number})
	if err == nil && seq > 0 && seq <= kv.MaxSeq/2 { // No store reaches a higher number.
		s.ingestRecords[f.ID] = ingestRecord{f, seq}
	}
	return err
}

func (s *survey) identifyLog(number uint64) error {
	summary, err := recovery.Log(s.dir, manifest.File{Number: number}, func(f wal.Frame, _ *batch.Batch) error {
		s.firstSeq = min(s.firstSeq, f.Seq)
		return nil
	})
	s.lastSeq = max(s.lastSeq, summary.LastSeq)
	s.logs = append(s.logs, manifest.File{Number: number, ID: summary.ID})
	return err
}

func (s *survey) identifyTable(number uint64) error {
	t := &manifest.Table{File: manifest.File{Number: number}}
	s.tables = append(s.tables, t)
	return tablecache.WithFile(s.dir, t, func(file sstable.Table) (err error) {
		t.Size = file.Size
		if t.ID, s.loadIDs[t], err = sstable.Identify(file); err != nil {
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
