package lsm

import "github.com/varve/varve/lsm/internal/config"

// OpenSmallWithWorkers returns an Open for a store that has memtables of some size, and
// the workers of a machine with a number of cores.
func OpenSmallWithWorkers(memtableBytes int64, cores int) openFunc {
	return func(dir string, opts *Options) (*DB, error) {
		return openOn(config.ThisMachine(), dir, opts, func(s *setup) {
			s.MemtableBytes, s.MinTableBytes, s.LoaderBytes = memtableBytes, memtableBytes/2, memtableBytes
			s.Workers, s.MostWorkers = (cores+1)/2, cores
		})
	}
}

// CompactionOverlaps returns how many jobs have started while another was running.
func (db *DB) CompactionOverlaps() int64 { return db.compactor.Counts().Overlaps }
