// Package kv holds what the parts of the engine share: the entry, the cursor
// that walks entries, the limits, and the errors that report damage.
package kv

// Limits on what the formats hold.
const (
	MaxKeyBytes   = 64 << 10
	MaxValueBytes = 512 << 20
	// MaxSeq is the highest sequence number. It leaves a byte for the Kind.
	MaxSeq = 1<<56 - 1
)

// A Kind says what an entry does to its key. Its values are stored on disk,
// where there is room for sixteen.
type Kind uint8

// The kinds of entry.
const (
	Delete Kind = 0 // a tombstone: hides the older versions of its key
	Put    Kind = 1
)

// Known reports whether this version of the engine understands k.
func (k Kind) Known() bool { return k <= Put }

// An Entry is one version of one key. Entries sort by key, as bytes, and then
// newest first.
type Entry struct {
	Key   []byte
	Value []byte
	Seq   uint64 // position in the order of all writes, from 1
	Kind  Kind
}

// AllVersions, given in place of a sequence number to read at, asks for a
// cursor over every version of every key.
const AllVersions = MaxSeq + 1

// A Cursor walks sorted entries for one goroutine.
//
// A cursor made to read at a sequence number yields, for each key, the newest
// version that is not above that number, tombstones included. One made with
// AllVersions yields them all, and need only move forward.
//
// Each move returns the entry reached, which belongs to the cursor and is
// valid until its next move, or nil at an end or on an error. Next and Prev may
// be called only while the cursor is on an entry.
type Cursor interface {
	SeekGE(key []byte) *Entry // the first entry at or after key; nil is the start
	SeekLT(key []byte) *Entry // the last entry before key
	Last() *Entry
	Next() *Entry
	Prev() *Entry
	// Err tells, after a move returned nil, an error from an end.
	Err() error
}

// Properties describe the entries of a table.
type Properties struct {
	Smallest, Largest []byte // keys
	MinSeq, MaxSeq    uint64
	Entries           int64
	Keys              int64 // distinct; the other entries are older versions
	Deletes           int64
	RawBytes          int64 // of keys and values, before compression
}
