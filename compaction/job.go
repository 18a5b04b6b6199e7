package compaction

import (
	"bytes"
	"slices"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A Job is one compaction. It merges Upper and Lower into new tables in level To.
//
// If To is zero, the job is an intra-level-0 compaction: Upper is a stretch of level 0,
// and the new tables take its place among the tables of that level.
type Job struct {
	Upper []*manifest.Table // from one level above To, oldest first; may be empty
	Lower manifest.Run      // from To
	To    int
	// End, unless nil, means that only the keys before it go down. Upper is then one
	// table of level To-1, and the rest of it must be rewritten into that level.
	End []byte
	// Move means that Upper can go to level To as it is: LevelDB's "trivial move".
	Move bool
	// Join means that the output must be a single table, whatever its size. The
	// number of tables is then sure to fall.
	Join bool
	// Evacuate has the numbers of the value files to copy values out of.
	Evacuate map[uint64]bool
}

// Settled returns the value for [Merge.Settled] when j runs on v, or zero if the entries
// must keep their sequence numbers. oldestSeq is as for [Policy.OldestSeq].
//
// In the last level, an entry that every reader sees no longer needs a sequence number
// of its own. A block stores each number as its distance from the block's lowest, so
// equal numbers take no room. RocksDB sets such numbers to zero. Here they are raised to
// a common number instead. A repair that has lost the manifest merges every table that
// it finds by sequence number, and may find the job's inputs beside its output. An entry
// that had been lowered would then lose to an older version of its key in an input.
//
// Raising an entry is safe as long as it passes no reader and no newer write:
//
//  1. The output goes to the last level, so no older write lies under it. If a job has
//     an End, what it rewrites into the level above must therefore not be raised.
//  2. The result is not above the oldest snapshot. Otherwise that snapshot would lose
//     sight of the entry, and a transaction would take it for a conflicting write. It
//     follows that all raised entries are in the oldest stripe, where a merge keeps one
//     version of a key at most and drops whatever a range delete covers. So two versions
//     never get the same number, and no entry escapes a range delete of the inputs.
//  3. The result is not above the newest write of the inputs. Writes that are in a
//     memtable or yet to come are then above it, and no later snapshot is below it.
//  4. The result is below every write in the overlapping tables that stay in higher
//     levels. Otherwise an old entry could overtake the newer version, or the range
//     delete, that hides it.
//  5. The job evacuates no value file. A repair recognizes two pointers as copies of one
//     write by their sequence number, so an entry whose value moves keeps its number.
//
// While a job is half done, a write may be in Upper under its own number and in the last
// level under the raised one. Code that compares levels must allow for that.
func (j *Job) Settled(v *manifest.Version, oldestSeq uint64) uint64 {
	if j.To != bottom || len(j.Evacuate) > 0 { // Rules 1 and 5.
		return 0
	}
	inputs := j.inputs()
	var settled uint64
	for _, t := range inputs {
		settled = max(settled, min(t.MaxSeq, oldestSeq)) // Rules 2 and 3.
	}
	smallest, largest := bounds(inputs)
	end := kv.After(largest)
	for level, t := range v.Tables {
		if level < bottom && t.Overlaps(smallest, end) && !slices.Contains(j.Upper, t) {
			settled = min(settled, t.MinSeq-1) // Rule 4.
		}
	}
	return settled
}

// DropsExpired reports whether j would remove an entry that has expired by now.
func (j *Job) DropsExpired(now int64) bool {
	return slices.ContainsFunc(j.inputs(), func(t *manifest.Table) bool { return hasExpired(t, now) })
}

func (j *Job) inputs() []*manifest.Table { return slices.Concat(j.Upper, j.Lower) }

// readBytes returns how much j reads, of tables and of value files.
func (j *Job) readBytes() (n int64) {
	if j.Move {
		return 0
	}
	for _, t := range j.inputs() {
		n += t.Size
		for _, f := range t.Values {
			if j.Evacuate[f.Number] {
				n += f.LiveBytes
			}
		}
	}
	return n
}

// bounds returns the smallest and the largest key of one or more tables.
func bounds(tables []*manifest.Table) (smallest, largest []byte) {
	smallest, largest = tables[0].Smallest, tables[0].Largest
	for _, t := range tables[1:] {
		if bytes.Compare(t.Smallest, smallest) < 0 {
			smallest = t.Smallest
		}
		if bytes.Compare(t.Largest, largest) > 0 {
			largest = t.Largest
		}
	}
	return smallest, largest
}
