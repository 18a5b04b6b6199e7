// Package records keeps collections of Go values in an lsm store, and finds them
// by id or by secondary indexes.
//
// A [Schema] names a collection, and gives its id and its indexes as functions of
// the record. [Open] makes the store agree with it. A record and its index entries
// always change in one commit.
//
// A store may hold any number of collections, beside plain keys. All of their
// keys start with the five bytes "\xffrec\x00", which plain keys must avoid.
package records

import "errors"

// Test for these with errors.Is.
var (
	// ErrNotFound means that no record has an id.
	ErrNotFound = errors.New("varve: record not found")
	// ErrExists means that a record with the same id is already there.
	ErrExists = errors.New("varve: record exists")
	// ErrNotUnique means that two records would have the same entry in a unique index.
	ErrNotUnique = errors.New("varve: not unique")
	// ErrSchema means that a schema, or a query, does not fit the stored collection.
	ErrSchema = errors.New("varve: schema mismatch")
	// ErrCursor means that a Cursor was not made by the same kind of query.
	ErrCursor = errors.New("varve: the cursor belongs to another index or direction, or was altered")
)
