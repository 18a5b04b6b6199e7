package tables

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/varve/varve/internal/catalog"
	"github.com/varve/varve/internal/merge"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// WithFile opens a table's file, apart from any Set, for the length of a call.
func WithFile(dir catalog.Dir, f manifest.File, use func(sstable.Table) error) error {
	name := catalog.Table.Name(f.Number)
	file, size, err := dir.Open(name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it is only read
	return use(sstable.Table{File: file, Size: size, Name: dir.Join(name), ID: f.ID})
}

// Verify reads every byte of a table. It gives report each damaged place, and
// returns any other error.
func Verify(ctx context.Context, dir catalog.Dir, t *manifest.Table, report func(error)) error {
	err := WithFile(dir, t.File, func(file sstable.Table) error {
		if file.Size != t.Size {
			reason := fmt.Sprintf("the file has %d bytes in place of %d", file.Size, t.Size)
			return &kv.CorruptError{File: file.Name, Offset: min(file.Size, t.Size), Reason: reason}
		}
		r, err := sstable.Open(file)
		if err != nil {
			return err
		}
		if !bytes.Equal(wire.AppendProperties(nil, r.Properties()), wire.AppendProperties(nil, t.Properties)) {
			return &kv.CorruptError{File: file.Name, Reason: "the manifest describes another table"}
		}
		return r.Verify(ctx, report)
	})
	if errors.Is(err, kv.ErrCorrupt) {
		report(err)
		return nil
	}
	return err
}

// VerifyOrder checks that the first of the runs to have a key has its newest
// version. An error blames the given file.
func VerifyOrder(ctx context.Context, runs []Run, blame string) error {
	if len(runs) < 2 {
		return nil
	}
	var c merge.Cursor
	c.Reset(Cursors(runs), kv.AllVersions)
	var key []byte
	for e := c.SeekGE(nil); e != nil && ctx.Err() == nil; {
		key = append(key[:0], e.Key...)
		newest, first, firstSeq := e.Seq, len(runs), e.Seq
		for ; e != nil && bytes.Equal(e.Key, key); e = c.Next() {
			if c.Child() < first {
				first, firstSeq = c.Child(), e.Seq
			}
		}
		if firstSeq != newest {
			return &kv.CorruptError{File: blame, Reason: fmt.Sprintf("an old version of key %.64q lies above a newer one", key)}
		}
	}
	return errors.Join(c.Err(), ctx.Err())
}
