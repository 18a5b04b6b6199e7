package tablecache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/varve/varve/internal/base/merge"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

func wrongSize(name string, size, want int64) error {
	reason := fmt.Sprintf("the file has %d bytes in place of %d", size, want)
	return &kv.CorruptError{File: name, Offset: min(size, want), Reason: reason}
}

// VerifyFiles reads every byte of v's tables, value files and ingest records. It calls
// report for each damaged region, with its file. It returns any error that is not damage.
func VerifyFiles(ctx context.Context, dir catalog.Dir, v *manifest.Version, report func(manifest.File, error)) error {
	return VerifySome(ctx, dir, v, func(uint64) bool { return true }, report)
}

// VerifySome is VerifyFiles for the files whose numbers are wanted.
func VerifySome(ctx context.Context, dir catalog.Dir, v *manifest.Version, wanted func(number uint64) bool, report func(manifest.File, error)) error {
	reportFor := func(f manifest.File) func(error) { return func(err error) { report(f, err) } }
	for _, t := range v.Tables {
		if !wanted(t.Number) {
			continue
		}
		if err := verifyTable(ctx, dir, t, reportFor(t.File)); err != nil {
			return err
		}
	}
	for _, f := range v.ValueFiles() {
		if !wanted(f.Number) {
			continue
		}
		if err := verifyValues(ctx, dir, f.File, reportFor(f.File)); err != nil {
			return err
		}
	}
	for _, f := range v.Receipts() {
		if !wanted(f.Number) {
			continue
		}
		found, _, err := dir.ReadIngestRecord(f)
		if err == nil && found.Size != f.Size {
			err = wrongSize(dir.Join(catalog.IngestRecord.Name(f.Number)), found.Size, f.Size)
		}
		if err := wire.ReportDamage(err, reportFor(f)); err != nil {
			return err
		}
	}
	return nil
}

func verifyValues(ctx context.Context, dir catalog.Dir, f manifest.File, report func(error)) error {
	handle, size, err := dir.Open(catalog.Values.Name(f.Number))
	if err != nil {
		return wire.ReportDamage(err, report)
	}
	defer func() { _ = handle.Close() }() // The file was only read.
	file := ValueFile(dir, f, handle)
	if size != f.Size {
		return wire.ReportDamage(wrongSize(file.Name, size, f.Size), report)
	}
	return file.Verify(ctx, report)
}

// Pointed returns how many bytes an intact table points to in each value file.
func Pointed(r *sstable.Reader) (map[uint64]int64, error) {
	pointed := map[uint64]int64{}
	var c sstable.Cursor
	c.Reset(r, kv.AllVersions)
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		if e.Kind.IsPointer() {
			p := values.PointerOf(e)
			pointed[p.File] += p.Stored
		}
	}
	return pointed, c.Err()
}

// verifyTable checks a table's contents, and that they agree with what the manifest says
// of its size, its properties and the values that it points to.
func verifyTable(ctx context.Context, dir catalog.Dir, t *manifest.Table, report func(error)) error {
	err := WithFile(dir, t, func(file sstable.Table) error {
		if file.Size != t.Size {
			return wrongSize(file.Name, file.Size, t.Size)
		}
		r, err := sstable.Open(file)
		if err != nil {
			return err
		}
		mismatch := &kv.CorruptError{File: file.Name, Reason: "the manifest describes another table"}
		if !bytes.Equal(wire.AppendProperties(nil, r.Properties()), wire.AppendProperties(nil, t.Properties)) {
			return mismatch
		}
		intact := true
		err = r.Verify(ctx, func(err error) {
			intact = false
			report(err)
		})
		if err != nil || !intact {
			return err
		}
		pointed, err := Pointed(r)
		if err != nil {
			return err
		}
		differs := func(f manifest.ValueFile) bool { return pointed[f.Number] != f.LiveBytes }
		if len(pointed) != len(t.Values) || slices.ContainsFunc(t.Values, differs) {
			return mismatch
		}
		return nil
	})
	return wire.ReportDamage(err, report)
}

// VerifyOrder checks the invariant that point lookups rely on: the first of the runs to
// have a key has its newest version. A violation is reported as damage to the file blame.
func VerifyOrder(ctx context.Context, runs []Run, blame string) error {
	if len(runs) < 2 {
		return nil
	}
	var c merge.Cursor
	c.Reset(Cursors(runs), kv.AllVersions)
	var key, newest []byte
	for e := c.SeekGE(nil); e != nil && ctx.Err() == nil; {
		key = append(key[:0], e.Key...)
		newest = appendIdentity(newest[:0], e)
		newestSeq := e.Seq
		firstRun := c.Child()
		stale := false
		for e = c.Next(); e != nil && bytes.Equal(e.Key, key); e = c.Next() {
			if c.Child() >= firstRun {
				continue
			}
			// A lookup would find this version first, so it must be the same write as the
			// newest. Its number may be lower, because a compaction that is half done leaves
			// a write above a copy whose number was raised (see compaction.Job.Settled). It
			// may also have expired since, and become a tombstone.
			firstRun = c.Child()
			expired := e.Kind == kv.Delete && kv.Kind(newest[0]).Expires()
			stale = e.Seq != newestSeq && !expired && !bytes.Equal(appendIdentity(nil, e), newest)
		}
		if stale {
			return &kv.CorruptError{File: blame, Reason: fmt.Sprintf("an old version of key %.64q lies above a newer one", key)}
		}
	}
	return errors.Join(c.Err(), ctx.Err())
}

// appendIdentity appends the parts of an entry that stay the same when compaction copies
// it. The first byte is its kind. Its sequence number and the place of its value may change.
func appendIdentity(dst []byte, e *kv.Entry) []byte {
	dst = append(dst, byte(e.Kind))
	if e.Kind.IsPointer() {
		return wire.AppendUvarints(dst, uint64(e.Expiry()), uint64(values.PointerOf(e).Size))
	}
	return append(dst, e.Value...)
}
