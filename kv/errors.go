package kv

import (
	"errors"
	"fmt"
)

var (
	// ErrCorrupt matches every CorruptError.
	ErrCorrupt = errors.New("varve: store is damaged")
	// ErrNewerFormat means that a later version of varve wrote a file.
	ErrNewerFormat = errors.New("varve: written in a newer format; upgrade varve")
)

// A CorruptError says where a file is damaged, and how.
type CorruptError struct {
	File   string
	Offset int64
	Reason string
}

// Error says where the damage is, and what to do about it.
func (e *CorruptError) Error() string {
	return fmt.Sprintf("varve: %s is damaged at offset %d: %s; restore a backup, or run \"varve repair\" or lsm.Repair",
		e.File, e.Offset, e.Reason)
}

// Is makes errors.Is(e, ErrCorrupt) true.
func (e *CorruptError) Is(target error) bool { return target == ErrCorrupt }
