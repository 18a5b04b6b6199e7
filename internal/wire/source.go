package wire

import (
	"errors"
	"fmt"
	"io"

	"github.com/varve/varve/kv"
)

// A Source is a file being decoded. It puts the file's name on errors.
type Source struct {
	Name string
	File io.ReaderAt
}

// ReadFull fills p. A file too short for that is damaged.
func (s Source) ReadFull(p []byte, offset int64) error {
	n, err := s.File.ReadAt(p, offset)
	switch {
	case n == len(p):
		return nil
	case err == nil || errors.Is(err, io.EOF):
		return s.Corrupt(offset+int64(n), "the file is cut short")
	}
	return err
}

// Corrupt returns the error for damage at offset.
func (s Source) Corrupt(offset int64, reason string) error {
	return &kv.CorruptError{File: s.Name, Offset: offset, Reason: reason}
}

// Newer returns the error for an intact file that uses an unknown feature.
func (s Source) Newer(feature string) error {
	return fmt.Errorf("%w (%s has %s)", kv.ErrNewerFormat, s.Name, feature)
}

// ReportDamage passes err to report and returns nil if it is a kv.ErrCorrupt. It returns
// any other error, so that a verifier carries on after damage but stops at a failed
// read.
func ReportDamage(err error, report func(error)) error {
	if errors.Is(err, kv.ErrCorrupt) {
		report(err)
		return nil
	}
	return err
}
