package garbage

import (
	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
)

// heavyKeys lists the keys of a table whose values are so large that a sample of
// keys must not miss them.
type heavyKeys struct {
	aboveBytes   int64 // a value is heavy if it is larger
	keys         []heavyKey
	largestOther int64 // of the values in value files that are not heavy
}

type heavyKey struct {
	hash  bloom.Hash
	bytes int64
}

// heavyValueBytes returns the size above which a value is heavy in a store of the
// given size. That bounds the number of heavy keys.
func heavyValueBytes(storeBytes int64) int64 {
	const maxHeavyKeys, minHeavyBytes = 16 << 10, 8 << 10
	return max(storeBytes/maxHeavyKeys, minHeavyBytes)
}

// add records a key whose value takes the given bytes of a value file.
func (h *heavyKeys) add(key []byte, bytes int64) {
	if bytes > h.aboveBytes {
		h.keys = append(h.keys, heavyKey{bloom.Sum(key), bytes})
	} else {
		h.largestOther = max(h.largestOther, bytes)
	}
}

// readHeavyKeys reads the whole of a run of one table. It returns what it found
// before any error.
func readHeavyKeys(c *tablecache.Cursor, table tablecache.Run, aboveBytes int64) *heavyKeys {
	h := &heavyKeys{aboveBytes: aboveBytes}
	c.Reset(table, kv.AllVersions)
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		if e.Kind.IsPointer() {
			h.add(e.Key, values.PointerOf(e).Stored)
		}
	}
	return h
}
