// Package storeerr has the errors that several parts of the engine return. Package
// lsm exports those that users test for.
package storeerr

import "errors"

var (
	// ErrClosed is lsm.ErrClosed.
	ErrClosed = errors.New("varve: the store is closed, or the snapshot, transaction, iterator or loader has ended")
	// ErrConflict is lsm.ErrConflict.
	ErrConflict = errors.New("varve: transaction conflicts with a later write; run it again")
	// ErrNotFound is lsm.ErrNotFound.
	ErrNotFound = errors.New("varve: key not found")
)
