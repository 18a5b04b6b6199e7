// Package kv holds what the parts of the engine share: the entry, the cursor
// that walks entries, range deletes, the limits, and the errors that report
// damage.
package kv

// Limits on what the formats hold.
const (
	MaxKeyBytes   = 64 << 10
	MaxValueBytes = 512 << 20
	// MaxBoundBytes is enough for the end of any range of keys.
	MaxBoundBytes = MaxKeyBytes + 1
	// MaxSeq is the highest sequence number. It leaves a byte for the Kind.
	MaxSeq = 1<<56 - 1
)

// AllVersions, given in place of a sequence number to read at, asks for a
// cursor over every version of every key.
const AllVersions = MaxSeq + 1

// A Cursor is the engine's internal iterator. It walks sorted entries for one
// goroutine.
//
// A cursor made to read at a sequence number yields, for each key, the newest version
// that is not above that number, tombstones included. One made with AllVersions yields
// them all, and need not support SeekLT or Prev.
//
// Each move returns the entry that it reached, or nil at an end or on an error. The
// entry belongs to the cursor, and is valid until its next move. Next and Prev may be
// called only while the cursor is on an entry.
type Cursor interface {
	SeekGE(key []byte) *Entry // the first entry at or after key; nil is the start
	SeekLT(key []byte) *Entry // the last entry before key
	Last() *Entry
	Next() *Entry
	Prev() *Entry
	// Err returns the error that made the last move return nil. It is nil if the move
	// only reached an end.
	Err() error
}

// Properties describe the entries of a table.
type Properties struct {
	Smallest, Largest []byte // keys
	MinSeq, MaxSeq    uint64
	Entries           int64
	Keys              int64 // distinct; the other entries are older versions
	Deletes           int64 // tombstones
	Spans             int64 // range deletes, counted once in each fragment; the keys and Seqs above include theirs
	RawBytes          int64 // of keys and values, before compression
}
