package repair

import (
	"slices"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// detectStaleManifest decides whether a manifest that is intact must still be rebuilt.
// Following another store's manifest, or an old copy, would throw good files away.
// Rebuilding a current one would bring back what its leftover files hold.
func (s *survey) detectStaleManifest() error {
	named := catalog.Names(s.version)
	listed := map[uint64]bool{} // the ids of the manifest's logs and tables
	for _, log := range s.version.Logs {
		listed[log.ID] = true
	}
	for _, t := range s.version.Tables {
		listed[t.ID] = true
	}
	outdated, err := damage(s.dir.CheckCurrent(s.version, s.names))
	if err != nil {
		return err
	}
	orphans := s.orphanTables(listed, setOf(named))
	anyMissing := slices.ContainsFunc(named, func(name string) bool { return !s.present[name] })
	logMissing := slices.ContainsFunc(s.version.Logs, func(log manifest.File) bool { return !s.present[catalog.Log.Name(log.Number)] })
	laterLog := slices.ContainsFunc(s.logs, func(log manifest.File) bool { return log.ID != 0 && !listed[log.ID] })

	switch {
	case outdated:
		// The store has written a log that is newer than all of the manifest's.
		s.rebuild = true
	case len(named) > 1 && s.onlyOtherFiles(listed):
		// The manifest is another store's, or a copy that is older than every file.
		s.rebuild = true
	case !anyMissing || len(orphans) == 0:
		// Nothing can have taken the place of a missing file.
	case laterLog && (logMissing || len(s.version.Logs) == 0):
		// The store went on to another log, so the manifest is an old copy.
		s.rebuild = true
	case logMissing || s.mayReplaceMissingTable(orphans):
		// Either a flush or a compaction replaced the missing file after this copy was
		// made, or the file is lost and a crash left the orphan.
		s.rebuild = true
		s.doubted = s.version
	}
	return nil
}

// onlyOtherFiles reports whether there are logs or tables, and none has a listed id.
func (s *survey) onlyOtherFiles(listed map[uint64]bool) bool {
	var ids []uint64
	for _, log := range s.logs {
		ids = append(ids, log.ID)
	}
	for _, t := range s.tables {
		ids = append(ids, t.ID)
	}
	ids = slices.DeleteFunc(ids, func(id uint64) bool { return id == 0 })
	return len(ids) > 0 && !slices.ContainsFunc(ids, func(id uint64) bool { return listed[id] })
}

// orphanTables returns the finished tables that the manifest knows neither by id
// nor by name, less those of bulk loads that never committed.
func (s *survey) orphanTables(listed map[uint64]bool, named map[string]bool) (orphans []*manifest.Table) {
	for _, t := range s.tables {
		loadID := s.loadIDs[t]
		_, hasIngestRecord := s.ingestRecords[loadID]
		committed := loadID == 0 || hasIngestRecord
		if t.MaxSeq > 0 && committed && !listed[t.ID] && !named[catalog.Table.Name(t.Number)] {
			orphans = append(orphans, t)
		}
	}
	return orphans
}

// mayReplaceMissingTable reports whether an orphan could be the output of a
// compaction of a missing table: it was made later, and reaches into that table's keys.
func (s *survey) mayReplaceMissingTable(orphans []*manifest.Table) bool {
	runs := packRuns(orphans)
	for _, t := range s.version.Tables {
		if s.present[catalog.Table.Name(t.Number)] {
			continue
		}
		keys := LostKeys{Start: t.Smallest, End: kv.After(t.Largest)}
		later := func(orphan *manifest.Table) bool { return orphan.Number > t.Number }
		if slices.ContainsFunc(runs, func(run manifest.Run) bool { return anyWithin(run, keys, later) }) {
			return true
		}
	}
	return false
}
