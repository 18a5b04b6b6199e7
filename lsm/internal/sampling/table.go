package sampling

import (
	"bytes"
	"math"
	"math/rand/v2"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
)

const (
	// growth is how many times larger each sample of a table is than the last.
	growth = 4
	// probesPerBlock is how many entries of a sampled block are looked up in the
	// newer sources. The rest of the block is taken to be like them.
	probesPerBlock = 4
	// The manifest records values by their size after compression. Values that a
	// sample has missed are taken to expand by as much as text can, or as zeros can.
	textExpansion = 32
	zeroExpansion = 4096
)

// PairBytes returns the size of an entry's key and value, wherever the value lies.
func PairBytes(e *kv.Entry) int64 {
	if e.Kind.IsPointer() {
		return int64(len(e.Key)) + values.PointerOf(e).Size
	}
	return int64(len(e.Key) + len(e.Payload()))
}

// A series adds up the weighted figures of blocks that were drawn in order.
type series struct {
	sum, variance float64
	last          float64
	started       bool
}

// add estimates the variance from the differences between neighbours, since a
// trend or a step in the data adds little error to a sample that is evenly spread.
func (s *series) add(x float64) {
	if s.started {
		s.variance += (x - s.last) * (x - s.last) / 2
	}
	s.sum += x
	s.last = x
	s.started = true
}

// contents is a sample's estimate of the three totals that the manifest records
// for a table, dead entries included.
type contents struct {
	entries, rawBytes, pointedBytes series
	largestValue                    int64 // as stored in a value file
}

// A tableSource samples the blocks of one table.
type tableSource struct {
	estimator *Estimator
	table     tablecache.Run   // a run of just the table
	whole     bool             // the table lies in the range
	newer     []tablecache.Run // whose entries hide the table's
	weight    float64          // how many tables it stands for
	blocks    int              // to draw
	probes    int              // for each block; zero before the first sample

	tableSample
}

// A tableSample is what one sample of a table has found.
type tableSample struct {
	blocksInRange float64 // estimated
	blockWeight   float64 // the most blocks that a sampled one stands for
	everyBlock    bool    // every block in the range was read
	everyEntry    bool    // every candidate in those that were read was probed

	inside, outside     contents // of the range
	valueBytes          float64  // of the values in value files, before compression
	liveKeys, liveBytes series
	probeVariance       Amount  // from probing only some entries
	hidden              Amount  // what the probes found to be overwritten or deleted
	probed              float64 // how many entries were probed
}

// nextBlocks returns how many blocks the next sample is to draw, and whether that
// is likely to be all. It takes all rather than most, which would leave some uncertainty.
func (s *tableSource) nextBlocks() (blocks int, all bool) {
	if int(s.blocksInRange) <= 2*growth*s.blocks {
		return max(growth*s.blocks, int(s.blocksInRange*5/4)), true
	}
	return growth * s.blocks, false
}

func (s *tableSource) refineCost() (blocks int, ok bool) {
	if s.everyBlock {
		// Each block costs as much again for each probesPerBlock probes.
		return int(s.blocksInRange) * growth * s.probes / probesPerBlock, !s.everyEntry
	}
	blocks, all := s.nextBlocks()
	switch {
	case all:
		return int(s.blocksInRange), true
	case s.whole:
		return blocks, true
	}
	return blocks * 3 / 2, true // Blocks outside the range are read too.
}

func (s *tableSource) sample() error {
	// A larger sample reads more blocks until it has them all, and then probes more entries.
	switch {
	case s.probes == 0:
		s.probes = probesPerBlock
	case s.everyBlock:
		s.probes *= growth
	default:
		s.blocks, _ = s.nextBlocks()
	}
	s.tableSample = tableSample{everyEntry: true}
	e, t := s.estimator, s.table.Tables[0]
	reader, err := t.Reader()
	if err != nil {
		return err
	}
	s.everyBlock, err = reader.SampleBlocks(e.Start, e.End, s.blocks, s.addInside)
	if err != nil || s.everyBlock {
		return err
	}

	// The manifest's totals show what a sample has missed only if it spans the table.
	if !e.inRange(t.Smallest) {
		if err := s.sampleOutside(nil, e.Start); err != nil {
			return err
		}
	}
	if !e.inRange(t.Largest) {
		return s.sampleOutside(e.End, nil)
	}
	return nil
}

// sampleOutside takes a smaller sample of a part of the table that lies outside the range.
func (s *tableSource) sampleOutside(start, end []byte) error {
	reader, err := s.table.Tables[0].Reader()
	if err != nil {
		return err
	}
	_, err = reader.SampleBlocks(start, end, max(s.blocks/4, minBlocks), func(entries []kv.Entry, weight float64) error {
		s.outside.add(clip(entries, start, end), weight)
		return nil
	})
	return err
}

// clip returns those of a block's entries that are in [start, end).
func clip(entries []kv.Entry, start, end []byte) []kv.Entry {
	for len(entries) > 0 && bytes.Compare(entries[0].Key, start) < 0 {
		entries = entries[1:]
	}
	for len(entries) > 0 && !kv.Below(entries[len(entries)-1].Key, end) {
		entries = entries[:len(entries)-1]
	}
	return entries
}

// add counts a block's entries. It returns the bytes of the values that they point
// to, before and after compression.
func (c *contents) add(entries []kv.Entry, weight float64) (valueBytes, storedBytes float64) {
	var rawBytes float64
	for i := range entries {
		e := &entries[i]
		rawBytes += float64(len(e.Key) + len(e.Value))
		if e.Kind.IsPointer() {
			p := values.PointerOf(e)
			valueBytes += float64(p.Size)
			storedBytes += float64(p.Stored)
			c.largestValue = max(c.largestValue, p.Stored)
		}
	}
	c.entries.add(weight * float64(len(entries)))
	c.rawBytes.add(weight * rawBytes)
	c.pointedBytes.add(weight * storedBytes)
	return valueBytes, storedBytes
}

// addInside adds to the sample a block of the range, which stands for weight blocks.
func (s *tableSource) addInside(entries []kv.Entry, weight float64) error {
	e := s.estimator
	entries = clip(entries, e.Start, e.End)
	valueBytes, storedBytes := s.inside.add(entries, weight)
	s.blocksInRange += weight
	s.blockWeight = max(s.blockWeight, weight)
	s.valueBytes += weight * valueBytes
	e.valueBytes += valueBytes
	e.valueStoredBytes += storedBytes

	live, err := s.probe(e.newestValues(entries), weight)
	s.liveKeys.add(weight * live.Keys)
	s.liveBytes.add(weight * live.Bytes)
	return err
}

// newestValues returns the entries that are live as far as their block shows. They
// stay valid until its next call.
func (e *Estimator) newestValues(entries []kv.Entry) []*kv.Entry {
	e.candidates = e.candidates[:0]
	var newest *kv.Entry
	for i := range entries {
		entry := &entries[i]
		if entry.Seq > e.Seq || newest != nil && bytes.Equal(entry.Key, newest.Key) {
			continue
		}
		newest = entry
		if e.isValue(entry) {
			e.candidates = append(e.candidates, entry)
		}
	}
	return e.candidates
}

// probe estimates how much of a block's candidates nothing newer hides. It probes
// at a fixed sampling interval through their number for the keys, and through their bytes
// for the bytes, so that a large value is never judged by its small neighbours.
func (s *tableSource) probe(candidates []*kv.Entry, weight float64) (live Amount, err error) {
	var all Amount
	for _, entry := range candidates {
		all = all.plus(Amount{1, float64(PairBytes(entry))})
	}
	probeAll := len(candidates) <= s.probes
	interval := all.times(1 / float64(s.probes))
	next := interval.times(rand.Float64()) // how far into the candidates the next probes lie
	var passed, hidden Amount
	for _, entry := range candidates {
		amount := Amount{1, float64(PairBytes(entry))}
		passed = passed.plus(amount)
		standsFor := amount
		if !probeAll {
			standsFor = Amount{
				Keys:  roundUpDistance(next.Keys, passed.Keys, interval.Keys),
				Bytes: roundUpDistance(next.Bytes, passed.Bytes, interval.Bytes),
			}
			next = next.plus(standsFor)
		}
		if standsFor == (Amount{}) {
			continue
		}
		isHidden, err := s.isHidden(entry)
		if err != nil {
			return Amount{}, err
		}
		s.probed++
		if isHidden {
			hidden = hidden.plus(standsFor)
		} else {
			live = live.plus(standsFor)
		}
	}

	s.hidden = s.hidden.plus(hidden.times(weight))
	if !probeAll {
		s.everyEntry = false
		binomial := Amount{live.Keys * hidden.Keys, live.Bytes * hidden.Bytes}.times(1 / float64(s.probes-1))
		s.probeVariance = s.probeVariance.plus(binomial)
	}
	return live, nil
}

// roundUpDistance returns the distance between from and to, rounded up to whole sampling
// intervals. It is zero unless to lies ahead.
func roundUpDistance(from, to, interval float64) float64 {
	if from >= to || interval == 0 {
		return 0
	}
	return math.Ceil((to-from)/interval) * interval
}

// isHidden reports whether an entry of the table has been overwritten or deleted.
func (s *tableSource) isHidden(entry *kv.Entry) (bool, error) {
	e, t := s.estimator, s.table.Tables[0]
	hash := bloom.Sum(entry.Key)
	if e.inMemtables(e.Memtables, entry.Key, hash) {
		return true, nil
	}
	e.lookup.Begin(e.Cache, entry.Key, hash, e.Seq)
	defer e.lookup.End()
	// Any version in a newer run hides it, even the same one, which a compaction
	// that is half done leaves in two runs.
	hidden, err := tablecache.WrittenSince(s.newer, &e.lookup, entry.Key, 0)
	if hidden || err != nil {
		return hidden, err
	}
	if t.Spans == 0 && t.Entries == t.Keys {
		return false, nil // The table itself has no range delete, and no second version of a key.
	}
	return tablecache.WrittenSince([]tablecache.Run{s.table}, &e.lookup, entry.Key, entry.Seq)
}
