// Package sampling estimates how many live keys a range of a store holds, and how many bytes
// they and their values take, from a bounded number of reads.
//
// The sizes of the files cannot tell that, since they count overwritten, deleted and expired
// entries, and are compressed. So an Estimator draws entries from each memtable and table,
// and looks up in the newer ones whether those are still live.
package sampling

import (
	"bytes"
	"math"
	"math/rand/v2"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/memtable"
	"github.com/varve/varve/sstable"
)

const (
	// targetError is the relative standard error at which sampling stops. It is
	// far below the error of a fifth that an estimate may have, because the standard error is
	// itself only estimated.
	targetError = 0.03

	// The first sample shares out firstBlocks among at most maxSampledTables, and
	// gives each at least minBlocks.
	firstBlocks      = 256
	minBlocks        = 4
	maxSampledTables = 256

	// refineBlocks bounds the blocks that the later samples read together.
	refineBlocks = 16 << 10
	// A range of up to smallRangeBlocks is cheap enough to read that even an unlikely
	// error is ruled out.
	smallRangeBlocks = 8 << 10
)

// An Amount is an estimate of some live keys, and of the bytes of those keys and
// their values.
type Amount struct{ Keys, Bytes float64 }

func (a Amount) plus(b Amount) Amount   { return Amount{a.Keys + b.Keys, a.Bytes + b.Bytes} }
func (a Amount) times(f float64) Amount { return Amount{a.Keys * f, a.Bytes * f} }
func (a Amount) squared() Amount        { return Amount{a.Keys * a.Keys, a.Bytes * a.Bytes} }
func (a Amount) sqrt() Amount           { return Amount{math.Sqrt(a.Keys), math.Sqrt(a.Bytes)} }

// shareOf returns the larger of a's two shares of total.
func (a Amount) shareOf(total Amount) float64 {
	return max(a.Keys/max(total.Keys, 1), a.Bytes/max(total.Bytes, 1))
}

// A finding is what a sample shows of one memtable or table.
type finding struct {
	live     Amount
	variance Amount
	// unseen is what the source is known to hold beyond what the sample accounts
	// for. Rare large items, which a sample mostly misses, show only here.
	unseen Amount
}

func (f finding) plus(g finding) finding {
	return finding{f.live.plus(g.live), f.variance.plus(g.variance), f.unseen.plus(g.unseen)}
}

// uncertainty returns how far off f.live may be: its standard error, and all that is unseen.
func (f finding) uncertainty() Amount { return f.variance.sqrt().plus(f.unseen) }

// A source is the part of a memtable or a table that lies in the range.
type source interface {
	finding() finding
	// refineCost returns how many blocks the next, larger sample would read, and
	// false if the finding is already exact.
	refineCost() (blocks int, ok bool)
	// sample takes the first sample, or replaces the last with a larger one.
	sample() error
}

// An Estimator estimates what a range holds, for one goroutine. The caller keeps
// the memtables and the tables alive.
//
// It uses stratified sampling, with each memtable and table as a stratum. A sampled
// entry stands for as many as its chance of being drawn implies, and counts only if
// nothing newer hides it. Uniform data needs no more than the first, small sample. On
// skewed data, Refine spends a bounded number of reads where the uncertainty is
// largest.
type Estimator struct {
	Memtables  []*memtable.Table // newest first
	Runs       []tablecache.Run  // likewise
	Cache      *sstable.Cache
	Start, End []byte // a nil End is unbounded
	Seq        uint64
	Now        int64 // in Unix milliseconds

	sources       []source
	lookup        sstable.Lookup
	candidates    []*kv.Entry // the buffer of newestValues
	blocksInRange float64     // of all the tables, by the first sample
	// The sampled values in value files, before and after compression.
	valueBytes, valueStoredBytes float64
}

// Sample takes the first sample.
func (e *Estimator) Sample() error {
	for i := range e.Memtables {
		e.sources = append(e.sources, &memtableSource{estimator: e, index: i})
	}
	if err := e.chooseTables(); err != nil {
		return err
	}
	for _, s := range e.sources {
		if err := s.sample(); err != nil {
			return err
		}
		if table, ok := s.(*tableSource); ok {
			e.blocksInRange += table.weight * table.blocksInRange
		}
	}
	return nil
}

// Refine samples further, until the estimate is settled or its reads are used up.
func (e *Estimator) Refine() error {
	for blocksLeft := refineBlocks; ; {
		total, settled := e.Result()
		if settled {
			return nil
		}
		s, blocks := e.mostUncertain(total, blocksLeft)
		if s == nil {
			return nil
		}
		blocksLeft -= blocks
		if err := s.sample(); err != nil {
			return err
		}
	}
}

// Result returns the estimate so far, and whether its error is likely to be small.
func (e *Estimator) Result() (live Amount, settled bool) {
	var total finding
	for _, s := range e.sources {
		total = total.plus(s.finding())
	}
	return total.live, total.uncertainty().shareOf(total.live) <= targetError
}

// mostUncertain returns the most uncertain source among those that can be refined within
// blocksLeft, and what that costs. It passes over sources that would stay within half of
// targetError even if all were as uncertain, and so may return nil.
func (e *Estimator) mostUncertain(total Amount, blocksLeft int) (best source, blocks int) {
	most := targetError / float64(2*len(e.sources))
	for _, s := range e.sources {
		cost, ok := s.refineCost()
		uncertainty := s.finding().uncertainty().shareOf(total)
		if ok && cost <= blocksLeft && uncertainty > most {
			best, blocks = s, cost
			most = uncertainty
		}
	}
	return best, blocks
}

// chooseTables adds the tables in the range as sources. If there are many, it
// draws some, each with a chance in proportion to its share of the keys and bytes.
func (e *Estimator) chooseTables() error {
	type candidate struct {
		run, index int // of the table, among those of its run in the range
		holds      Amount
	}
	var candidates []candidate
	var total Amount
	within := make([]tablecache.Run, len(e.Runs))
	for run := range e.Runs {
		within[run] = e.Runs[run].Within(e.Start, e.End)
		for i, t := range within[run].Tables {
			if t.Entries == 0 {
				continue // It has only range deletes.
			}
			from, to, err := t.Shares(e.Start, e.End)
			if err != nil {
				return err
			}
			holds := Amount{float64(t.Keys), float64(t.RawBytes + pointedBytes(t))}.times(to - from)
			candidates = append(candidates, candidate{run, i, holds})
			total = total.plus(holds)
		}
	}

	// This is systematic sampling. The chances are laid end to end, and a table is drawn at
	// every whole step from a random start.
	nextDraw := rand.Float64()
	for _, c := range candidates {
		share := (c.holds.Keys/max(total.Keys, 1) + c.holds.Bytes/max(total.Bytes, 1)) / 2
		run := within[c.run].One(c.index)
		whole := e.inRange(run.Tables[0].Smallest) && e.inRange(run.Tables[0].Largest)
		chance := 1.0
		// The share of a table that the range cuts is only a guess, so it is always taken.
		if len(candidates) > maxSampledTables && whole {
			chance = min(share*maxSampledTables, 1)
			nextDraw -= chance
			if nextDraw >= 0 {
				continue
			}
			nextDraw++
		}
		e.sources = append(e.sources, &tableSource{
			estimator: e, table: run, whole: whole, newer: e.Runs[:c.run], weight: 1 / chance,
			blocks: max(int(share*firstBlocks), minBlocks),
		})
	}
	return nil
}

// pointedBytes returns the stored size of the values that t has in value files.
func pointedBytes(t *tablecache.Table) int64 { return t.Weight() - t.Size }

func (e *Estimator) inRange(key []byte) bool {
	return bytes.Compare(key, e.Start) >= 0 && kv.Below(key, e.End)
}

// isValue reports whether an entry is neither a tombstone nor expired.
func (e *Estimator) isValue(entry *kv.Entry) bool {
	return entry.Kind != kv.Delete && e.Now < entry.Expiry()
}

// inMemtables reports whether any of mems has an entry or a range delete for key.
func (e *Estimator) inMemtables(mems []*memtable.Table, key []byte, hash bloom.Hash) bool {
	var entry kv.Entry
	for _, mem := range mems {
		if mem.Find(key, hash, e.Seq, &entry) {
			return true
		}
	}
	return false
}
