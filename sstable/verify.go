package sstable

import (
	"bytes"
	"context"
	"errors"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// Verify reads the bytes that Open did not, from the file and not the cache. It
// checks that the entries are in order, that the index and the filter lead to
// each, and that the properties describe them. It gives report each damaged
// place, and stops only for an error of another kind.
func (r *Reader) Verify(ctx context.Context, report func(error)) error {
	v := verifier{Reader: r, report: report, dataEnd: wire.HeaderBytes}
	_, err := format.ReadHeader(r.Source, r.ID)
	v.note(err)
	v.checkFilter()
	indexEnd := r.filterExtent(r.filterPages() - 1).End
	for page := 0; page < r.root.count() && v.err == nil; page++ {
		x := r.root.extent(page)
		v.expect(x.Start == indexEnd, x.Start, "the index has a hole")
		v.checkPage(ctx, page)
		indexEnd = x.End
	}
	v.checkSpans()
	if v.err == nil && !v.damaged {
		v.expect(v.dataEnd == r.spanRootStart && (r.props.Spans > 0 || v.dataEnd == r.filterStart) && indexEnd == r.rootStart,
			v.dataEnd, "the table has a hole")
		v.expect(bytes.Equal(wire.AppendProperties(nil, v.seen.total()), wire.AppendProperties(nil, r.props)),
			r.rootStart, "the properties do not describe the entries")
	}
	return v.err
}

// A verifier walks a table in the order of its keys. Once it has found damage, it skips
// the checks that depend on what came before, so that one fault is not reported many
// times.
type verifier struct {
	*Reader
	fetcher
	report  func(error)
	damaged bool
	err     error // the first error that is not damage, which ends the walk

	filter  []byte // with every bit set where it is damaged
	dataEnd int64  // of the last block or span page, where the next must start
	seen    tally
	block   block
	loaded  unpacked
}

// note reports err if it is damage, and keeps it otherwise. It returns whether err is
// nil.
func (v *verifier) note(err error) bool {
	if errors.Is(err, kv.ErrCorrupt) {
		v.damaged = true
		v.report(err)
	} else if v.err == nil {
		v.err = err
	}
	return err == nil
}

// expect reports damage at offset unless ok is true, and returns ok.
func (v *verifier) expect(ok bool, offset int64, otherwise string) bool {
	return ok || v.note(v.Corrupt(offset, otherwise))
}

// checkFilter reads the whole filter into v.filter.
func (v *verifier) checkFilter() {
	for page := 0; page < v.filterPages() && v.err == nil; page++ {
		x := v.filterExtent(page)
		lines, err := v.load(x, frame.Filter, &v.stored)
		if !v.note(err) {
			lines = bytes.Repeat([]byte{0xff}, int(x.End-x.Start-frame.HeaderBytes))
		}
		v.filter = append(v.filter, lines...)
	}
}

// checkSpans checks that the span pages follow the data blocks, and each other, in
// order.
func (v *verifier) checkSpans() {
	for i := 0; v.props.Spans > 0 && i < v.spanRoot.count() && v.err == nil; i++ {
		x := v.spanRoot.extent(i)
		v.expect(v.damaged || x.Start == v.dataEnd, x.Start, "the table has a hole")
		page, fragments, err := v.loadSpans(v.Reader, i, &v.stored)
		v.dataEnd = x.End
		if !v.note(err) {
			continue
		}
		first, _, _ := page.record(0)
		v.expect(i == 0 || v.rootHas(&v.spanRoot, i-1, first), x.Start, "range deletes are out of order")
		for _, f := range fragments {
			v.expect(v.seen.addFragment(f) == nil, x.Start, "range deletes are out of order")
		}
	}
}

// checkPage checks an index page, and every block that it lists.
func (v *verifier) checkPage(ctx context.Context, page int) {
	x, err := v.fetchIndex(v.Reader, page)
	if !v.note(err) || !v.note(ctx.Err()) {
		return
	}
	v.expect(v.rootHas(&v.root, page, x.separator(x.count()-1)), v.rootStart, "the root disagrees with the index")
	for i := 0; i < x.count() && v.err == nil; i++ {
		at := x.extent(i)
		v.expect(v.damaged || at.Start == v.dataEnd, at.Start, "the table has a hole")
		if v.note(v.fetchBlock(v.Reader, position{page, i}, at, true, &v.block)) &&
			v.expect(v.loaded.unpackAll(&v.block), at.Start, "malformed block") {
			problem := v.checkBlock(x, position{page, i})
			v.expect(problem == "", at.Start, problem)
		}
		v.dataEnd = at.End
	}
}

// rootHas reports whether a root gives a page this separator. A root that cannot
// be read is noted as such, and passes.
func (v *verifier) rootHas(in *root, page int, separator []byte) bool {
	got, err := v.rootSeparator(v.Reader, in, page)
	return !v.note(err) || bytes.Equal(got, separator)
}

// rootLeadsTo reports whether a search of the root for key gives this page. As in
// rootHas, a root that cannot be read passes.
func (v *verifier) rootLeadsTo(page int, key []byte) bool {
	got, err := v.findPage(v.Reader, key)
	return !v.note(err) || got == page
}

// checkBlock returns what is wrong with the loaded block, if anything.
func (v *verifier) checkBlock(x index, pos position) string {
	var result kv.Entry
	for i, e := range v.loaded.entries {
		newerSeq := v.seen.lastSeq
		_, sameKey, err := v.seen.check(&e)
		if err != nil {
			return "entries are out of order"
		}
		if !sameKey {
			newerSeq = 0
		}
		v.seen.add(&e, 0, sameKey)
		h := bloom.Sum(e.Key)
		switch {
		case !h.MayBeIn(v.filter[h.Line(int(v.filterLines))*bloom.LineBytes:]):
			return "the filter lacks a key"
		case v.block.find(e.Key, e.Seq, &result) != found || result.Seq != e.Seq || !bytes.Equal(result.Value, e.Value):
			return "a search of the block misses an entry"
		case v.damaged:
			// The remaining checks need the entry before, which may have been lost.
		case i == 0 && v.block.newerSeq != newerSeq:
			return "a block disagrees with the one before"
		case !sameKey && (!v.rootLeadsTo(pos.page, e.Key) || x.search(e.Key) != pos.record):
			return "the index misses a key"
		}
	}
	return ""
}
