package sstable

import (
	"errors"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/meter"
	"github.com/varve/varve/kv"
)

// A Lookup seeks one key in one table after another. The zero Lookup is ready
// for Begin, and one that is used again allocates nothing.
type Lookup struct {
	fetcher
	cache *Cache
	key   []byte
	hash  bloom.Hash
	seq   uint64
	block block
	entry kv.Entry
}

// Begin starts to look for the newest version of key that is not above seq, in
// tables that were opened with c. The hash is bloom.Sum(key). End must follow
// soon: until then the cache cannot reuse memory.
func (l *Lookup) Begin(c *Cache, key []byte, hash bloom.Hash, seq uint64) {
	l.cache, l.pin, l.key, l.hash, l.seq = c, c.pages().Pin(), key, hash, seq
}

// End ends the lookup. The entry that it found may not be used afterwards.
func (l *Lookup) End() {
	l.unpin(l.cache)
	l.cache, l.key, l.entry, l.block = nil, nil, kv.Entry{}, block{}
	trim(&l.stored, &l.data)
}

var errOtherCache = errors.New("varve: a lookup and a table have different caches")

// In returns the entry if r has it, and otherwise nil. It may be a tombstone.
func (l *Lookup) In(r *Reader) (*kv.Entry, error) {
	if r.cache != l.cache {
		return nil, errOtherCache
	}
	if ok, err := l.mayHold(r, l.hash); !ok {
		l.counts[meter.FilterHits]++
		return nil, err
	}
	for page := r.root.search(l.key); page < r.root.count(); page++ {
		x, err := l.fetchIndex(r, page)
		if err != nil {
			return nil, err
		}
		for i := x.search(l.key); i < x.count(); i++ {
			at := x.extent(i)
			if err := l.fetchBlock(r, position{page, i}, at, false, &l.block); err != nil {
				return nil, err
			}
			switch result := l.block.find(l.key, l.seq, &l.entry); {
			case result == absent:
				l.counts[meter.FilterMisses]++
				return nil, nil
			case result == found && l.entry.Valid():
				return &l.entry, nil
			case result != continued:
				return nil, r.malformedBlock(at.Start)
			}
		}
	}
	return nil, nil
}

// Deleted returns the Seq of r's newest range delete over the key, or zero.
func (l *Lookup) Deleted(r *Reader) (uint64, error) {
	if r.cache != l.cache {
		return 0, errOtherCache
	}
	if r.props.Spans == 0 {
		return 0, nil
	}
	c, err := l.cover(r, l.key, l.seq)
	return c.Seq, err
}
