package values

import (
	"math/rand/v2"
	"slices"

	"github.com/varve/varve/internal/base/cache"
)

// bytesPerID is how many bytes of a file share one page id in the cache. A value's pages
// are numbered from its offset. So if it was compressed by a factor of up to 32, its
// decoded pages do not run into the ids of the next value.
const bytesPerID = cache.PageBytes / 32

// UseCache makes c keep the values that are read repeatedly. It must be called before
// any read.
func (f *File) UseCache(c *cache.Cache) {
	f.cache, f.firstID = c, c.Reserve(uint64(f.Size/bytesPerID))
}

// cacheable reports whether the value may go in the cache. One that is not compressed is
// left to the system's page cache, and one that is compressed too well has too few page
// ids (see bytesPerID).
func (p Pointer) cacheable() bool {
	return p.Stored < p.Size && p.Size <= p.Stored/bytesPerID*cache.PageBytes
}

// Append appends a value to dst. With an error it returns dst as it came.
func (r *Reader) Append(dst []byte, f *File, p Pointer) ([]byte, error) {
	out, _, err := r.appendValue(dst, f, p, true)
	return out, err
}

// A Scanner is a Reader for the values of one scan. The zero Scanner is ready.
//
// A scan that keeps missing the cache stops asking it, since a miss costs a quarter as
// much as reading a value of 1 KiB. So it does not evict what gets use, either.
type Scanner struct {
	reader Reader
	missed uint // values in a row that were not in the cache
}

const (
	// After missesBeforeBypass, a Scanner asks the cache only for one value in bypassPeriod.
	missesBeforeBypass = 8
	bypassPeriod       = 32
)

// Reset readies s for another scan.
func (s *Scanner) Reset() { s.missed = 0 }

// Append is Reader.Append.
func (s *Scanner) Append(dst []byte, f *File, p Pointer) ([]byte, error) {
	useCache := s.missed < missesBeforeBypass || s.missed%bypassPeriod == 0
	out, cached, err := s.reader.appendValue(dst, f, p, useCache)
	if cached {
		s.missed = 0
	} else {
		s.missed++
	}
	return out, err
}

// appendValue is Append, which also reports whether the value is now in the cache.
func (r *Reader) appendValue(dst []byte, f *File, p Pointer, useCache bool) (_ []byte, cached bool, err error) {
	if p.Offset+p.Stored > f.Size {
		return dst, false, f.Corrupt(p.Offset, "a value lies outside the file")
	}
	if !useCache || !p.cacheable() {
		dst, err = r.decode(dst, f, p)
		return dst, false, err
	}
	f.Prefetch(p)
	id := f.firstID + uint64(p.Offset/bytesPerID)
	out := slices.Grow(dst, int(p.Size))
	pin := f.cache.Pin()
	out, found := pin.AppendAll(out, id, int(p.Size))
	admit := !found && deservesCache(pin, id, p.Size)
	// A pin keeps the cache from reusing memory, so none is held while the file is read.
	pin.Release()
	if found {
		return out, true, nil
	}
	if out, err = r.decode(out, f, p); err != nil {
		return dst, false, err
	}
	if admit {
		pin = f.cache.Pin()
		pin.PutAll(id, out[len(dst):])
		pin.Release()
	}
	return out, admit, nil
}

// deservesCache records a miss, and decides whether the value is to enter the cache.
//
// It must have missed a short while ago. That while is a number of misses, whose values may
// be far more than the cache holds, and putting a value there can cost several times as much
// as decoding it. So a value is taken with a chance that falls with its size, which holds the
// average cost of a miss to one page. A small value is sure of a place while there is room.
func deservesCache(pin cache.Pin, id uint64, size int64) bool {
	const smallBytes = 16 << 10
	if !pin.Recurs(id) {
		return false
	}
	return size <= smallBytes && pin.Roomy() || rand.Int64N(size) < cache.PageBytes
}
