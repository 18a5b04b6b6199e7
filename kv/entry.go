package kv

import (
	"encoding/binary"
	"math"
)

// A Kind says what an entry does to its key, and what its Value holds. Kinds
// are stored on disk, where there is room for sixteen.
type Kind uint8

// The kinds of entry.
const (
	Delete          Kind = 0 // a tombstone: hides the older versions of its key
	Put             Kind = 1
	ExpiringPut     Kind = 2 // the expiry time, then the value
	Pointer         Kind = 3 // the place of the value in a value file
	ExpiringPointer Kind = 4 // the expiry time, then the place
	// DeleteRange is a Span from Key to Value, or to no end if that is empty. It
	// is found in commits, and never comes from a Cursor.
	DeleteRange Kind = 5
)

// HasValue reports whether k gives its key a value, as all kinds from Put to
// ExpiringPointer do.
func (k Kind) HasValue() bool { return k-Put <= ExpiringPointer-Put }

// Expires reports whether the Value of an entry of kind k starts with an expiry time.
func (k Kind) Expires() bool { return k == ExpiringPut || k == ExpiringPointer }

// IsPointer reports whether k's value lies in a value file.
func (k Kind) IsPointer() bool { return k == Pointer || k == ExpiringPointer }

// An Entry is one version of one key. Entries sort by key, as bytes, and then
// newest first.
type Entry struct {
	Key   []byte
	Value []byte
	Seq   uint64 // position in the order of all writes, from 1
	Kind  Kind
}

// Times are in Unix milliseconds.
const (
	Never       = math.MaxInt64 // the expiry of what has none
	ExpiryBytes = 8
)

// AppendExpiry appends the time that starts the Value of an expiring entry.
func AppendExpiry(dst []byte, at int64) []byte {
	return binary.LittleEndian.AppendUint64(dst, uint64(at))
}

// Valid reports whether e may come from a Cursor: its kind is known and is not
// DeleteRange, and its Value has room for any expiry time. Expiry, Live and Payload may
// panic on an entry that is not valid.
func (e *Entry) Valid() bool {
	return e.Kind <= Put || e.Kind < DeleteRange && (!e.Kind.Expires() || len(e.Value) >= ExpiryBytes)
}

// Expiry returns the time from which e is a tombstone, or Never.
func (e *Entry) Expiry() int64 {
	if !e.Kind.Expires() {
		return Never
	}
	return int64(binary.LittleEndian.Uint64(e.Value))
}

// Live reports whether e gives its key a value that has not expired at the time now.
func (e *Entry) Live(now int64) bool { return e.Kind.HasValue() && now < e.Expiry() }

// Payload returns Value without any expiry time. That is the user's value or, for a
// pointer, its place in a value file.
func (e *Entry) Payload() []byte {
	if e.Kind.Expires() {
		return e.Value[ExpiryBytes:]
	}
	return e.Value
}

// Span returns what a DeleteRange covers.
func (e *Entry) Span() Span {
	if len(e.Value) == 0 {
		return Span{Start: e.Key, Seq: e.Seq}
	}
	return Span{Start: e.Key, End: e.Value, Seq: e.Seq}
}
