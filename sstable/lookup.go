package sstable

import (
	"errors"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/kv"
)

// A Lookup is a point read: it seeks one key in one table after another. The zero Lookup
// is ready for Begin, and one that is used again allocates nothing.
type Lookup struct {
	fetcher
	cache *Cache
	key   []byte
	hash  bloom.Hash
	seq   uint64
	block block
	entry kv.Entry
	value []byte // a copy of entry.Value, made before the cache is unpinned

	// asked counts the tables that In has been given since Begin. streaks has, for the
	// first table, the second and so on, how many lookups in a row found their key in it.
	asked   int
	streaks [16]uint8
}

// After so many lookups in a row have found their key in the nth table that they asked,
// the next does not wait for that table's filter. That is the usual case for a store's
// last level, where the filter took a sixth of a get's time. At worst, one lookup in so
// many reads a block that the filter would have spared it.
const streakToSkipFilter = 32

// Begin starts to look for the newest version of key that is not above seq, in
// tables that were opened with c. The hash is bloom.Sum(key). End must follow
// soon: until then the cache cannot reuse memory.
func (l *Lookup) Begin(c *Cache, key []byte, hash bloom.Hash, seq uint64) {
	// As separate statements, these would be too costly for the compiler to inline.
	l.cache, l.pin, l.key, l.hash, l.seq = c, c.pages().Pin(), key, hash, seq
}

// End ends the lookup. The entry that it found may not be used afterwards. A
// second call does nothing.
func (l *Lookup) End() {
	l.unpin(l.cache)
	l.cache = nil
	l.key = nil
	l.asked = 0
	l.entry = kv.Entry{}
	l.block = block{}
	dropIfLarge(&l.stored, &l.data)
}

// Unpinned calls wait, and lets the cache reuse memory meanwhile. It is for slow
// work between Begin and End, such as opening the next table.
func (l *Lookup) Unpinned(wait func()) {
	l.copyValue()
	l.unpinned(wait)
}

// copyValue keeps the entry that was found valid while the cache is not pinned.
func (l *Lookup) copyValue() {
	if len(l.entry.Value) > 0 {
		l.value = append(l.value[:0], l.entry.Value...)
		l.entry.Value = l.value
	}
}

var errOtherCache = errors.New("varve: a lookup and a table have different caches")

// In returns the entry if r has it, and otherwise nil. It may be a tombstone,
// and is valid until the next In, or End.
func (l *Lookup) In(r *Reader) (*kv.Entry, error) {
	if r.cache != l.cache {
		return nil, errOtherCache
	}
	l.entry.Value = nil
	streak := &l.streaks[l.asked%len(l.streaks)]
	l.asked++
	filtered := *streak < streakToSkipFilter
	if filtered {
		if ok, err := l.mayContain(r, l.hash); !ok {
			*streak = 0
			l.counts[meter.FilterHits]++
			return nil, err
		}
	}
	result, err := l.searchTable(r)
	if result == found {
		*streak = min(*streak+1, streakToSkipFilter)
		return &l.entry, nil
	}
	*streak = 0
	l.entry.Value = nil // It may point to a page that is no longer pinned.
	if result == absent && filtered {
		l.counts[meter.FilterMisses]++
	}
	if err != nil && !filtered {
		// A bad block must not fail a lookup that the filter would have kept away from it.
		if ok, filterErr := l.mayContain(r, l.hash); !ok && filterErr == nil {
			return nil, nil
		}
	}
	return nil, err
}

// searchTable looks for the entry in the blocks of r.
func (l *Lookup) searchTable(r *Reader) (outcome, error) {
	page, err := l.findPage(r, l.key)
	if err != nil {
		return malformed, err
	}
	for ; page < r.root.count(); page++ {
		if result, err := l.searchPage(r, page); result != continued {
			return result, err
		}
	}
	return continued, nil
}

// searchPage looks for the entry in the blocks of an index page.
func (l *Lookup) searchPage(r *Reader, page int) (outcome, error) {
	x, err := l.fetchIndex(r, page)
	if err != nil {
		return malformed, err
	}
	first, count := x.searchPage(l.key), x.count()
	if first == count {
		return continued, nil
	}
	result, err := l.searchBlock(r, position{page, first}, x)
	if result != continued {
		return result, err
	}

	// Versions that are too new may fill any number of blocks, so the first block
	// that ends otherwise is found by doubling steps, and then by halving them.
	low, high := first+1, count // Blocks before low are too new, and that at high is not.
	for step := 1; low < high; step *= 2 {
		probe := min(low+step-1, (low+high)/2)
		result, err := l.searchRecord(r, position{page, probe})
		switch {
		case err != nil:
			return malformed, err
		case result == continued:
			low = probe + 1
		case probe == low:
			return result, nil
		default:
			high = probe
		}
	}
	if low == count {
		return continued, nil
	}
	return l.searchRecord(r, position{page, low})
}

// searchRecord is searchBlock for a caller whose index page may no longer be valid,
// because it has fetched a block since.
func (l *Lookup) searchRecord(r *Reader, pos position) (outcome, error) {
	x, err := l.fetchIndex(r, pos.page)
	if err != nil {
		return malformed, err
	}
	return l.searchBlock(r, pos, x)
}

// searchBlock looks for the entry in the block at pos, in the index page x.
func (l *Lookup) searchBlock(r *Reader, pos position, x index) (outcome, error) {
	at := x.extent(pos.record)
	if err := l.fetchBlock(r, pos, at, false, &l.block); err != nil {
		return malformed, err
	}
	result := l.block.find(l.key, l.seq, &l.entry)
	if result == malformed || result == found && !l.entry.Valid() {
		return malformed, r.malformedBlock(at.Start)
	}
	return result, nil
}

// Deleted returns the Seq of r's newest range delete that covers the key and is visible
// to the lookup, or zero. The entry that In found stays valid.
func (l *Lookup) Deleted(r *Reader) (uint64, error) {
	if r.cache != l.cache {
		return 0, errOtherCache
	}
	if r.props.Spans == 0 {
		return 0, nil
	}
	l.copyValue()
	c, err := l.cover(r, l.key, l.seq)
	return c.Seq, err
}
