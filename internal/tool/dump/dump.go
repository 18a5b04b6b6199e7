// Package dump shows one file of a store as text. It needs neither the store nor
// its lock, and shows what it can of a damaged file before it reports the damage.
package dump

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
	"github.com/varve/varve/wal"
)

// A Format appends stored bytes in a form that is safe to print.
type Format func(dst, data []byte) []byte

// A dumper prints the contents of one file.
type dumper struct {
	ctx    context.Context
	out    *bufio.Writer // keeps its first error
	format Format
	wire.Source
	size int64
}

// File shows a log, a table or a manifest.
func File(ctx context.Context, w io.Writer, path string, format Format) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // The file is only read.
	info, err := f.Stat()
	if err != nil {
		return err
	}
	d := dumper{ctx: ctx, out: bufio.NewWriter(w), format: format, Source: wire.Source{Name: path, File: f}, size: info.Size()}
	// The magic number identifies a file that has been renamed, and the name identifies one
	// whose header is damaged. If this read fails, the decoder meets the error again.
	var header [8]byte
	_, _ = f.ReadAt(header[:], 0)
	magic := string(header[:])
	kind := catalog.Kind(filepath.Ext(path))
	switch {
	case magic == wire.ManifestFormat.Magic || filepath.Base(path) == catalog.ManifestName:
		err = d.manifest()
	case magic == wire.LogFormat.Magic || kind == catalog.Log && hasStoreName(path):
		err = d.log()
	case magic == wire.TableFormat.Magic || kind == catalog.Table && hasStoreName(path):
		err = d.table()
	default:
		err = fmt.Errorf("%s is not a log (varve-*.wal), a table (varve-*.sst) or a manifest (%s)", path, catalog.ManifestName)
	}
	return cmp.Or(err, d.out.Flush())
}

// hasStoreName reports whether path is named like a numbered file of a store.
func hasStoreName(path string) bool {
	_, _, ok := catalog.Parse(filepath.Base(path))
	return ok
}

// line prints a line. It fails once the output has failed or the context has ended.
func (d *dumper) line(format string, args ...any) error {
	_, err := fmt.Fprintf(d.out, format+"\n", args...)
	return cmp.Or(err, d.ctx.Err())
}

func (d *dumper) show(data []byte) []byte { return d.format(nil, data) }

func formatMillis(ms int64) string {
	return time.UnixMilli(ms).UTC().Format("2006-01-02T15:04:05.000Z")
}

func (d *dumper) entry(e *kv.Entry) error {
	switch e.Kind {
	case kv.Delete:
		return d.line("%d\tdelete\t%s", e.Seq, d.show(e.Key))
	case kv.DeleteRange:
		return d.line("%d\tdelete-range\t%s\t%s", e.Seq, d.show(e.Key), d.show(e.Value))
	}
	kind := "put"
	value := d.show(e.Payload())
	expiry := ""
	if e.Kind.IsPointer() {
		p := values.PointerOf(e)
		kind, value = "pointer", fmt.Appendf(nil, "%s at %d", catalog.Values.Name(p.File), p.Offset)
	}
	if e.Kind.Expires() {
		expiry = "\texpires " + formatMillis(e.Expiry())
	}
	return d.line("%d\t%s\t%s\t%s%s", e.Seq, kind, d.show(e.Key), value, expiry)
}

// log prints each commit of a write-ahead log, followed by its entries.
func (d *dumper) log() error {
	var expander batch.Expander
	summary, err := wal.Replay(wal.Log{File: d.File, Size: d.size, Name: d.Name}, func(f wal.Frame) error {
		b, err := expander.Parse(f.Data)
		if errors.Is(err, kv.ErrNewerFormat) {
			return err
		} else if err != nil {
			return d.Corrupt(f.Offset, err.Error())
		}
		err = d.line("# commit at offset %d, %s", f.Offset, formatMillis(f.Time))
		e := kv.Entry{Seq: f.Seq}
		ops := wire.Decoder{Rest: b.Data}
		for len(ops.Rest) > 0 && err == nil {
			batch.Next(&ops, &e)
			err = d.entry(&e)
			e.Seq++
		}
		return err
	})
	if err != nil {
		return err
	}
	return d.line("# log %016x ends at offset %d; torn tail: %t", summary.ID, summary.End, summary.Torn)
}

func (d *dumper) describe(p kv.Properties) string {
	return fmt.Sprintf("entries %d, deletes %d, range deletes %d, sequence %d to %d, keys %s to %s",
		p.Entries, p.Deletes, p.Spans, p.MinSeq, p.MaxSeq, d.show(p.Smallest), d.show(p.Largest))
}

// table prints a table's properties, its point entries and then its range tombstones. It
// reads them as a repair does, so that it can skip damaged blocks, and returns the first
// damage at the end.
func (d *dumper) table() (err error) {
	t := sstable.Table{File: d.File, Size: d.size, Name: d.Name}
	if t.ID, _, err = sstable.Identify(t); err != nil {
		return err
	}
	r, damage := sstable.Open(t)
	if damage == nil {
		err = d.line("# table %016x: %s", t.ID, d.describe(r.Properties()))
		err = cmp.Or(err, r.Verify(d.ctx, func(err error) { damage = cmp.Or(damage, err) }))
	} else if !errors.Is(damage, kv.ErrCorrupt) {
		err = damage
	}
	if err != nil {
		return err
	}
	found, err := sstable.Salvage(t, func(e *kv.Entry, afterDamage bool) error {
		if afterDamage {
			_ = d.line("# entries are missing here") // Printing the entry returns the same error.
		}
		return d.entry(e)
	})
	for _, f := range found.Fragments {
		for _, seq := range f.Seqs {
			err = cmp.Or(err, d.entry(&kv.Entry{Kind: kv.DeleteRange, Key: f.Start, Value: f.End, Seq: seq}))
		}
	}
	return cmp.Or(err, damage)
}

// manifest prints the files of the version that a manifest describes.
func (d *dumper) manifest() error {
	v, err := manifest.Read(d.File, d.size, d.Name)
	if err != nil {
		return err
	}
	err = d.line("# manifest: tables reach sequence %d; the next file is %d", v.FlushedSeq, v.NextNumber)
	for _, log := range v.Logs {
		err = cmp.Or(err, d.line("log\t%s", catalog.Log.Name(log.Number)))
	}
	for level, t := range v.Tables {
		err = cmp.Or(err, d.line("level %d\t%s\t%d bytes\t%s", level, catalog.Table.Name(t.Number), t.Size, d.describe(t.Properties)))
	}
	for _, f := range v.ValueFiles() {
		err = cmp.Or(err, d.line("values\t%s\t%d bytes\t%d live", catalog.Values.Name(f.Number), f.Size, f.LiveBytes))
	}
	for _, f := range v.Receipts() {
		err = cmp.Or(err, d.line("load\t%s", catalog.IngestRecord.Name(f.Number)))
	}
	return err
}
