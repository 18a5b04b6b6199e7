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
	s.last, s.started = x, true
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
	own       tablecache.Run   // of the one table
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
	everyBlock    bool    // in the range was read
	everyEntry    bool    // of the blocks that were read was probed

	inside, outside     contents // of the range
	valueBytes          float64  // of the values in value files, before compression
	liveKeys, liveBytes series
	probeVariance       Amount // from probing only some entries
	hidden              Amount // what the probes found to be overwritten or deleted
	probed              float64
}

// nextBlocks returns how many blocks the next sample is to draw, and whether that
// is likely to be all. It takes all rather than most, which would leave doubt.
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
	switch {
	case s.probes == 0:
		s.probes = probesPerBlock
	case s.everyBlock:
		s.probes *= growth
	default:
		s.blocks, _ = s.nextBlocks()
	}
	s.tableSample = tableSample{everyEntry: true}
	e, t := s.estimator, s.own.Tables[0]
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

func (s *tableSource) sampleOutside(start, end []byte) error {
	reader, err := s.own.Tables[0].Reader()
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
// at even steps through their number for the keys, and through their bytes for the
// bytes, so that a large value is never judged by its small neighbours.
func (s *tableSource) probe(candidates []*kv.Entry, weight float64) (live Amount, err error) {
	var all Amount
	for _, entry := range candidates {
		all = all.plus(Amount{1, float64(PairBytes(entry))})
	}
	probeAll := len(candidates) <= s.probes
	step, offset := all.times(1/float64(s.probes)), rand.Float64()
	next := step.times(offset) // how far into the candidates the next probes lie
	var passed, hidden Amount
	for _, entry := range candidates {
		own := Amount{1, float64(PairBytes(entry))}
		passed = passed.plus(own)
		standsFor := own
		if !probeAll {
			standsFor = Amount{stepsBetween(next.Keys, passed.Keys, step.Keys), stepsBetween(next.Bytes, passed.Bytes, step.Bytes)}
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

// stepsBetween returns the distance of the fewest steps that lead from a place to
// another, or beyond it.
func stepsBetween(from, to, step float64) float64 {
	if from >= to || step == 0 {
		return 0
	}
	return math.Ceil((to-from)/step) * step
}

// isHidden reports whether an entry of the table has been overwritten or deleted.
func (s *tableSource) isHidden(entry *kv.Entry) (bool, error) {
	e, t := s.estimator, s.own.Tables[0]
	hash := bloom.Sum(entry.Key)
	if e.inMemtables(e.Memtables, entry.Key, hash) {
		return true, nil
	}
	e.lookup.Begin(e.Cache, entry.Key, hash, e.Seq)
	defer e.lookup.End()
	// Any version in a newer run hides it, even the same one, which a compaction
	// that is half done leaves in two runs.
	hidden, err := tablecache.WrittenSince(s.newer, &e.lookup, entry.Key, 0)
	if hidden || err != nil || t.Spans == 0 && t.Entries == t.Keys {
		return hidden, err
	}
	return tablecache.WrittenSince([]tablecache.Run{s.own}, &e.lookup, entry.Key, entry.Seq)
}

func (s *tableSource) finding() finding {
	f := finding{live: Amount{s.liveKeys.sum, s.liveBytes.sum}, variance: s.probeVariance}
	if !s.everyBlock {
		f.variance = Amount{s.liveKeys.variance, s.liveBytes.variance}
		f.unseen = s.unseen()
		if s.whole {
			f.live = s.calibrated(f.live)
		}
	}
	if !s.everyBlock || !s.everyEntry {
		// Probes that all found the same show no variance, but one more might differ.
		f.variance = f.variance.plus(s.hidden.times(1 / max(s.probed, 1)).squared())
	}
	return finding{f.live.times(s.weight), f.variance.times(s.weight * s.weight), f.unseen.times(s.weight)}
}

// expansion returns how many bytes of value a stored byte of a value file holds,
// by this sample or else by those of all the tables.
func (s *tableSource) expansion() float64 {
	switch e := s.estimator; {
	case s.inside.pointedBytes.sum > 0:
		return s.valueBytes / s.inside.pointedBytes.sum
	case e.valueStoredBytes > 0:
		return e.valueBytes / e.valueStoredBytes
	}
	return 1
}

// calibrated scales the estimate for a whole table to the manifest's totals.
func (s *tableSource) calibrated(live Amount) Amount {
	t := s.own.Tables[0]
	known := Amount{float64(t.Entries), float64(t.RawBytes) + float64(pointedBytes(t))*s.expansion()}
	sampled := Amount{s.inside.entries.sum, s.inside.rawBytes.sum + s.valueBytes}
	return Amount{live.Keys * known.Keys / max(sampled.Keys, 1), live.Bytes * known.Bytes / max(sampled.Bytes, 1)}
}

// unseen returns how far the manifest's totals exceed what the sample accounts for.
func (s *tableSource) unseen() Amount {
	// shortfall adds some standard errors, or takes them off.
	shortfall := func(known int64, inside, outside series, sigmas float64) float64 {
		return max(float64(known)-inside.sum-outside.sum+sigmas*math.Sqrt(inside.variance+outside.variance), 0)
	}
	t := s.own.Tables[0]
	unseen := Amount{
		Keys:  shortfall(t.Entries, s.inside.entries, s.outside.entries, -2),
		Bytes: shortfall(t.RawBytes, s.inside.rawBytes, s.outside.rawBytes, -2),
	}

	// A single pointer can outweigh the rest of the range, so here the noise counts
	// against the sample. It can have missed only a few of the largest values for
	// each block that a sampled one stands for.
	pointed := shortfall(pointedBytes(t), s.inside.pointedBytes, s.outside.pointedBytes, +1)
	pointed = min(pointed, 3*s.blockWeight*float64(t.LargestValue))
	if 2*s.inside.pointedBytes.sum < pointed {
		unseen.Bytes += pointed * s.estimator.unseenExpansion()
	} else {
		unseen.Bytes += pointed * s.expansion()
	}
	switch {
	case s.estimator.blocksInRange <= smallRangeBlocks:
		// Any pointer may be to a huge run of zeros, and here it is cheap to make sure.
		unseen.Bytes += float64(t.LargestValue) * zeroExpansion
	case 2*max(s.inside.largestValue, s.outside.largestValue) < t.LargestValue:
		unseen.Bytes += float64(t.LargestValue) * s.estimator.unseenExpansion()
	}
	return unseen
}

// unseenExpansion returns how far values that are unlike any in the samples may
// expand. It assumes the worst, unless the sampled values compress ordinarily.
func (e *Estimator) unseenExpansion() float64 {
	if e.valueBytes < textExpansion*e.valueStoredBytes {
		return textExpansion
	}
	return zeroExpansion
}
