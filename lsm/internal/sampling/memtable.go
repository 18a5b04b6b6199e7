package sampling

import (
	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

// A memtableSource is first sampled, and then, if that leaves too much uncertainty,
// counted. The count reads no file, and the memory budget bounds its work.
type memtableSource struct {
	estimator        *Estimator
	index            int // in estimator.Memtables
	sampled, counted bool
	found            finding
}

func (s *memtableSource) finding() finding { return s.found }

func (s *memtableSource) refineCost() (blocks int, ok bool) { return 0, !s.counted }

func (s *memtableSource) sample() error {
	if s.sampled {
		s.count()
		return nil
	}
	s.sampled = true
	e, mem := s.estimator, s.estimator.Memtables[s.index]
	var maxWeight float64
	cuts := s.quarters()
	for i := range len(cuts) - 1 {
		mem.Sample(cuts[i], cuts[i+1], e.Seq, func(entry *kv.Entry, weight float64) {
			maxWeight = max(maxWeight, weight)
			amount := s.liveAmount(entry)
			s.found.live = s.found.live.plus(amount.times(weight))
			s.found.variance = s.found.variance.plus(amount.squared().times(weight * (weight - 1)))
		})
	}
	// The sample may have missed the largest entry, as many times as a sampled one
	// stands for. Even one that takes every entry can miss those added last.
	maxWeight = max(maxWeight, 1)
	missed := Amount{Keys: 1, Bytes: float64(mem.LargestEntry())}.times(maxWeight)
	s.found.variance = s.found.variance.plus(missed.squared())
	return nil
}

// quarters returns the bounds of about four equal parts of the range. A memtable
// gives a few hundred samples of any range, which is too few for the whole.
func (s *memtableSource) quarters() [][]byte {
	e := s.estimator
	var keys [][]byte
	e.Memtables[s.index].Sample(e.Start, e.End, e.Seq, func(entry *kv.Entry, _ float64) { keys = append(keys, entry.Key) })
	if n := len(keys); n >= 4 {
		return [][]byte{e.Start, keys[n/4], keys[n/2], keys[3*n/4], e.End}
	}
	return [][]byte{e.Start, e.End}
}

// count replaces the sample with an exact count.
func (s *memtableSource) count() {
	e := s.estimator
	s.found = finding{}
	s.counted = true
	var c memtable.Cursor
	c.Reset(e.Memtables[s.index], e.Seq)
	for entry := c.SeekGE(e.Start); entry != nil && kv.Below(entry.Key, e.End); entry = c.Next() {
		s.found.live = s.found.live.plus(s.liveAmount(entry))
	}
}

// liveAmount returns what an entry adds to the estimate, which is nothing if it is dead.
func (s *memtableSource) liveAmount(entry *kv.Entry) Amount {
	e := s.estimator
	if !e.isValue(entry) {
		return Amount{}
	}
	if s.index > 0 && e.inMemtables(e.Memtables[:s.index], entry.Key, bloom.Sum(entry.Key)) {
		return Amount{}
	}
	if spans := e.Memtables[s.index].Spans(); spans != nil {
		cover, _ := spans.Cover(entry.Key, e.Seq) // Reading a memtable cannot fail.
		if cover.Seq > entry.Seq {
			return Amount{}
		}
	}
	return Amount{Keys: 1, Bytes: float64(PairBytes(entry))}
}
