// Package garbage estimates how much disk space compacting a table would free. Compaction
// uses the estimates to decide when and where to collect garbage. They never decide what is
// dropped, so a wrong one costs only space or work.
//
// A table's garbage is of two kinds. Its dead bytes are its own tombstones and old
// versions, which a [Tally] counts as the table is written. Its hidden bytes are the entries
// of older tables that it overwrites or deletes, which an [Estimator] finds by sampling.
// Both totals go in the manifest. [Notes] keeps further detail in memory, such as which
// snapshots still need the garbage.
package garbage

import (
	"math/rand/v2"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// An Estimator estimates the disk space that new entries and range deletes hide in older
// tables. It is for one goroutine. What cannot be read counts as zero bytes, and the nil
// Estimator finds nothing.
//
// Counting entries would not do, because a few deletes may hide most of the bytes. So it
// looks up a sample of the keys, dense enough that none stands for more than a small share
// of the store. One huge value would then put every key in the sample. To avoid that, the
// keys of the largest values, called heavy keys, are known by their hashes and are always
// looked up.
type Estimator struct {
	cache     *sstable.Cache
	notes     *Notes
	withOlder func(use func([]tablecache.Run)) // holds the older tables during use

	storeBytes int64 // about the size of the store, with the new keys so far
	heavyBytes int64 // a value that is larger is heavy

	// What a survey of the older tables found:
	heavy       map[bloom.Hash]bool
	largest     int64 // the most that any other key may hide; zero before the survey
	someUnknown bool  // some table has heavy keys that are not known
	lookupDebt  int64 // about the bytes that extra lookups have read because of that

	skip     int64 // how many keys to pass over before the next lookup
	interval int64 // the sampling interval: how many keys that lookup stands for
	lookup   sstable.Lookup
	cursor   tablecache.Cursor
}

// samplesPerStore sets the density of sampling. One sample stands for no more than about
// 1/samplesPerStore of the store's bytes.
const samplesPerStore = 256

// NewEstimator returns an estimator for a store of about the size of v. It reaches the
// older tables by calling older, so that it does not keep them alive between lookups.
func NewEstimator(cache *sstable.Cache, v *manifest.Version, notes *Notes, older func(use func([]tablecache.Run))) *Estimator {
	storeBytes := v.Weight()
	return &Estimator{
		cache: cache, notes: notes, withOlder: older,
		storeBytes: storeBytes, heavyBytes: heavyValueBytes(storeBytes), interval: 1,
	}
}

// LargestEntry returns about the most disk space that one of v's entries takes.
func LargestEntry(v *manifest.Version) int64 {
	largest := int64(values.MinBytes)
	for _, t := range v.Tables {
		largest = max(largest, t.LargestValue)
	}
	return largest
}

// hiddenBytes adds up what an Estimator finds, and samples which snapshots can see it.
type hiddenBytes struct {
	total  int64
	sample garbageSample
}

func (h *hiddenBytes) add(p pinnedBytes) {
	h.total += p.bytes
	h.sample.add(p)
}

// HiddenBy estimates the bytes that source's entries and range deletes would hide if they
// were written. If source fails, the result covers what it gave until then.
func (s *Estimator) HiddenBy(source func(compaction.Sink) error) int64 {
	w := hiddenCounter{estimator: s}
	_ = source(&w)
	return w.hidden.total
}

// A hiddenCounter is a compaction.Sink that only estimates.
type hiddenCounter struct {
	estimator *Estimator
	hidden    hiddenBytes
}

func (w *hiddenCounter) Add(e *kv.Entry, newKey bool) error {
	if newKey {
		w.estimator.sampleKey(e, &w.hidden)
	}
	return nil
}

func (w *hiddenCounter) AddFragment(f kv.Fragment) error {
	w.estimator.estimateRange(f, &w.hidden)
	return nil
}

// sampleKey must be called with the newest entry of every key. It looks up the heavy keys
// and a random sample of the rest, and adds what they hide to hidden.
func (s *Estimator) sampleKey(e *kv.Entry, hidden *hiddenBytes) {
	if s == nil {
		return
	}
	if s.largest == 0 {
		s.withOlder(s.survey)
	}
	if len(s.heavy) > 0 && s.heavy[bloom.Sum(e.Key)] {
		s.estimateKey(e, 1, hidden)
		return
	}
	s.skip--
	if s.skip >= 0 {
		return
	}
	s.estimateKey(e, s.interval, hidden)

	const keyBytes, maxInterval = 64, 256 // keyBytes is a guess at what a new key adds.
	s.storeBytes += keyBytes * s.interval
	s.interval = min(max(s.storeBytes/samplesPerStore/s.largest, 1), maxInterval)
	// The gaps are random, so that the sample cannot fall in step with a pattern of keys.
	s.skip = rand.Int64N(2*s.interval - 1)
	if s.someUnknown && s.interval < maxInterval/4 {
		// The sample may be this dense only because some heavy keys are not known.
		const lookupBytes, lookupsPerRead = 4 << 10, 256
		s.lookupDebt += lookupBytes
		if s.lookupDebt%(lookupsPerRead*lookupBytes) == 0 {
			s.withOlder(s.learnHeavyKeys)
		}
	}
}

// heavyKeysOf returns the heavy keys of t, or nil if they are not known. A list that was
// made for a much larger store does not count, since it omits keys that are heavy now.
func (s *Estimator) heavyKeysOf(t *manifest.Table) *heavyKeys {
	if t.LargestValue <= s.heavyBytes {
		return &heavyKeys{largestOther: t.LargestValue}
	}
	if h := s.notes.heavy.get(t); h != nil && h.aboveBytes <= 4*s.heavyBytes {
		return h
	}
	return nil
}

// survey gathers what is known of the heavy keys of runs. It reads no file.
func (s *Estimator) survey(runs []tablecache.Run) {
	s.heavy = map[bloom.Hash]bool{}
	s.largest = values.MinBytes
	s.someUnknown = false
	for _, run := range runs {
		for _, t := range run.Run {
			h := s.heavyKeysOf(t)
			if h == nil {
				s.largest = max(s.largest, t.LargestValue)
				s.someUnknown = true
				continue
			}
			s.largest = max(s.largest, h.largestOther)
			for _, key := range h.keys {
				if key.bytes > s.heavyBytes {
					s.heavy[key.hash] = true
				} else {
					s.largest = max(s.largest, key.bytes)
				}
			}
		}
	}
}

// learnHeavyKeys reads a table whose heavy keys are not known, such as one from before the
// store was opened, and surveys the runs again. It chooses the table with the largest value.
// It waits until the extra lookups have cost as much as reading that table does, so a small
// flush never reads a large table.
func (s *Estimator) learnHeavyKeys(runs []tablecache.Run) {
	var worst tablecache.Run
	for _, run := range runs {
		for i, t := range run.Run {
			if s.heavyKeysOf(t) == nil && (len(worst.Run) == 0 || t.LargestValue > worst.Run[0].LargestValue) {
				worst = run.One(i)
			}
		}
	}
	if len(worst.Run) > 0 {
		if s.lookupDebt < worst.Bytes() {
			return
		}
		s.notes.heavy.set(worst.Run[0], readHeavyKeys(&s.cursor, worst, s.heavyBytes))
	}
	s.lookupDebt = 0
	s.survey(runs)
}

// estimateKey looks up the older entry that newer hides, and adds its size once for each of
// the keys that newer stands for.
func (s *Estimator) estimateKey(newer *kv.Entry, keys int64, hidden *hiddenBytes) {
	s.withOlder(func(runs []tablecache.Run) {
		s.lookup.Begin(s.cache, newer.Key, bloom.Sum(newer.Key), kv.MaxSeq)
		defer s.lookup.End()
		if e, t, _ := tablecache.Find(runs, &s.lookup, newer.Key); e != nil {
			hidden.add(pinnedBytes{from: e.Seq, until: newer.Seq, bytes: diskBytes(t, e, keys)})
		}
	})
}

// diskBytes returns about the space that some entries like e take in t and its value files.
func diskBytes(t *tablecache.Table, e *kv.Entry, entries int64) int64 {
	if !e.Kind.HasValue() {
		return 0
	}
	// The entry's raw size is reduced by the compression ratio of its table.
	n := entries * int64(len(e.Key)+len(e.Value)+entryBytes) * t.Size / (t.RawBytes + entryBytes*t.Entries)
	if e.Kind.IsPointer() {
		n += entries * values.PointerOf(e).Stored
	}
	return n
}

// estimateRange adds what a fragment of range deletes hides.
func (s *Estimator) estimateRange(f kv.Fragment, hidden *hiddenBytes) {
	if s == nil {
		return
	}
	deletedAt := f.Seqs[len(f.Seqs)-1] // The oldest range delete is the first to hide anything.
	// An index is too coarse to measure a narrow range, of a few blocks. So a sample of the
	// narrow ranges is read entry by entry.
	const narrowBytes, maxInterval = 16 << 10, 64
	narrowInterval := min(max(s.storeBytes/samplesPerStore/narrowBytes, 1), maxInterval)
	sampled := rand.Int64N(narrowInterval) == 0
	s.withOlder(func(runs []tablecache.Run) {
		for _, run := range runs {
			run = run.Within(f.Start, f.End)
			for i, t := range run.Tables {
				from, to, _ := t.Shares(f.Start, f.End)
				switch share := to - from; {
				case share < 1 && len(t.Values) > 0:
					// The bytes in value files may lie very unevenly among the keys.
					s.estimateEntries(run.One(i), f, 1, hidden)
				case share == 1 || share*float64(t.Size) > narrowBytes:
					hidden.addEvenly(t.Table, int64(share*float64(t.Weight())), deletedAt)
				case sampled:
					s.estimateEntries(run.One(i), f, narrowInterval, hidden)
				}
			}
		}
	})
}

// estimateEntries reads what f hides of one table, and adds it for as many ranges as f stands for.
func (s *Estimator) estimateEntries(table tablecache.Run, f kv.Fragment, ranges int64, hidden *hiddenBytes) {
	s.cursor.Reset(table, kv.MaxSeq)
	for e := s.cursor.SeekGE(f.Start); e != nil && kv.Below(e.Key, f.End); e = s.cursor.Next() {
		hidden.add(pinnedBytes{from: e.Seq, until: f.Seqs[len(f.Seqs)-1], bytes: diskBytes(table.Tables[0], e, ranges)})
	}
}

// addEvenly adds bytes of t that were hidden at until. Their sequence numbers are not known,
// so it spreads them evenly over those of the table.
func (h *hiddenBytes) addEvenly(t *manifest.Table, bytes int64, until uint64) {
	const parts = 8
	for i := range int64(parts) {
		middle := t.MinSeq + (t.MaxSeq-t.MinSeq)*uint64(2*i+1)/(2*parts)
		h.add(pinnedBytes{from: middle, until: until, bytes: (bytes + i) / parts})
	}
}
