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

// An Estimator estimates the disk space that new entries and range deletes hide in
// older tables, for one goroutine. What cannot be read weighs nothing, and so does
// everything on the nil Estimator.
//
// Counting entries would not do: a few deletes may hide most of the bytes. So it
// looks up a sample of the keys, dense enough that none stands for more than a
// small share of the store. The keys of the largest values are known by their
// hashes and always looked up, or one such value would put every key in the sample.
type Estimator struct {
	cache *sstable.Cache
	notes *Notes
	older func(use func([]tablecache.Run))

	storeBytes int64 // with the keys so far
	heavyBytes int64 // from heavyValueBytes

	// What a survey of the older tables found:
	heavy      map[bloom.Hash]bool
	largest    int64 // the most that any other key may hide; zero before the survey
	unread     bool  // some table has heavy keys that are not known
	lookupDebt int64 // about the bytes that lookups have read for want of those

	skip     int64 // the next key to look up is after so many,
	interval int64 // and stands for so many
	lookup   sstable.Lookup
	cursor   tablecache.Cursor
}

// NewEstimator returns an estimator for a store like v. It reaches the older tables
// through a function, so as not to keep them alive in between.
func NewEstimator(cache *sstable.Cache, v *manifest.Version, notes *Notes, older func(use func([]tablecache.Run))) *Estimator {
	storeBytes := v.Weight()
	return &Estimator{
		cache: cache, notes: notes, older: older,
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

// hiddenBytes adds up what an Estimator finds.
type hiddenBytes struct {
	total  int64
	sample garbageSample
}

func (h *hiddenBytes) add(p pinnedBytes) {
	h.total += p.bytes
	h.sample.add(p)
}

// HiddenBy returns the bytes that all that source gives would hide.
func (s *Estimator) HiddenBy(source func(compaction.Sink) error) int64 {
	w := hiddenCounter{estimator: s}
	_ = source(&w) // it is an estimate
	return w.hidden.total
}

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

// sampleKey is told of the newest entry of every key, and looks up some.
func (s *Estimator) sampleKey(e *kv.Entry, hidden *hiddenBytes) {
	if s == nil {
		return
	}
	if s.largest == 0 {
		s.older(s.survey)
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

	const keyBytes, samplesPerStore, maxInterval = 64, 256, 256
	s.storeBytes += keyBytes * s.interval
	s.interval = min(max(s.storeBytes/samplesPerStore/s.largest, 1), maxInterval)
	s.skip = rand.Int64N(2*s.interval - 1)
	if s.unread && s.interval < maxInterval/4 {
		const lookupBytes, lookupsPerRead = 4 << 10, 256
		s.lookupDebt += lookupBytes
		if s.lookupDebt%(lookupsPerRead*lookupBytes) == 0 {
			s.older(s.readHeavyKeys)
		}
	}
}

// heavyKeysOf returns nil unless t's heavy keys are known. A list that was made for
// a much larger store does not count.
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
	s.heavy, s.largest, s.unread = map[bloom.Hash]bool{}, values.MinBytes, false
	for _, run := range runs {
		for _, t := range run.Run {
			h := s.heavyKeysOf(t)
			if h == nil {
				s.largest, s.unread = max(s.largest, t.LargestValue), true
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

// readHeavyKeys finds the heavy keys of a table from before the store was opened. It
// waits until the extra lookups have cost as much as reading that table does, so a
// small flush never reads a large table.
func (s *Estimator) readHeavyKeys(runs []tablecache.Run) {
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

// estimateKey adds what a new entry hides, for as many keys as it stands for.
func (s *Estimator) estimateKey(newer *kv.Entry, keys int64, hidden *hiddenBytes) {
	s.older(func(runs []tablecache.Run) {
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
	n := entries * int64(len(e.Key)+len(e.Value)+entryBytes) * t.Size / (t.RawBytes + entryBytes*t.Entries)
	if e.Kind.IsPointer() {
		n += entries * values.PointerOf(e).Stored
	}
	return n
}

// estimateRange adds what a range delete hides.
func (s *Estimator) estimateRange(f kv.Fragment, hidden *hiddenBytes) {
	if s == nil {
		return
	}
	deleted := f.Seqs[len(f.Seqs)-1]
	// The index is too coarse for a range of a few blocks, so a sample of those is read.
	const narrowBytes, samplesPerStore, maxInterval = 16 << 10, 256, 64
	narrowInterval := min(max(s.storeBytes/samplesPerStore/narrowBytes, 1), maxInterval)
	sampled := rand.Int64N(narrowInterval) == 0
	s.older(func(runs []tablecache.Run) {
		for _, run := range runs {
			run = run.Within(f.Start, f.End)
			for i, t := range run.Tables {
				from, to, _ := t.Shares(f.Start, f.End)
				switch share := to - from; {
				case share < 1 && len(t.Values) > 0:
					// The bytes in value files may lie very unevenly among the keys.
					s.estimateEntries(run.One(i), f, 1, hidden)
				case share == 1 || share*float64(t.Size) > narrowBytes:
					hidden.addEvenly(t.Table, int64(share*float64(t.Weight())), deleted)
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

// addEvenly adds bytes of t, as if they had been written at an even rate.
func (h *hiddenBytes) addEvenly(t *manifest.Table, bytes int64, until uint64) {
	const parts = 8
	for i := range int64(parts) {
		middle := t.MinSeq + (t.MaxSeq-t.MinSeq)*uint64(2*i+1)/(2*parts)
		h.add(pinnedBytes{from: middle, until: until, bytes: (bytes + i) / parts})
	}
}
