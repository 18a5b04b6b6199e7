package repair

import (
	"bytes"
	"errors"
	"slices"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/sstable"
)

// salvage copies what is left of t and of its values to new tables, and reports the rest
// as lost.
func (r *repairer) salvage(level int, t *manifest.Table) (manifest.Run, error) {
	// A table's range deletes lie after its entries, but a writer takes both in one
	// order. So a first pass collects the range deletes.
	found, err := r.readIntactBlocks(t, func(*kv.Entry, bool) error { return r.ctx.Err() })
	if err != nil {
		return nil, err
	}
	if r.rebuild && !found.Finished {
		// A crash cut the table short, so it may hold part of a commit, and the log or the
		// tables that it came from are still there. But if it has neither a header nor a
		// footer, it may as well be a finished table that was overwritten or truncated.
		if t.ID == 0 {
			r.loseUnknownKeys(catalog.Table.Name(t.Number))
		}
		return nil, nil
	}
	c := copier{repairer: r, fragments: found.Fragments, lastKey: bytes.Clone(t.Smallest)}
	run, err := r.write(func(out compaction.Sink) error {
		c.out = out
		if _, err := r.readIntactBlocks(t, c.add); err != nil {
			return err
		}
		return c.addFragments(nil)
	})
	if err != nil {
		return nil, err
	}
	for _, lost := range c.lostRanges(t, found) {
		lost.File = r.dir.Join(catalog.Table.Name(t.Number))
		lost.OlderMayShow = r.olderMayShow(level, t, lost)
		r.LostKeys = append(r.LostKeys, lost)
	}
	r.LostKeys = append(r.LostKeys, c.lostValues...)
	return run, nil
}

// readIntactBlocks gives fn the entries that are left of t, and tells it which of them
// follow a damaged region. It finds t by its id, in case the file has been renamed. A
// missing file counts as one damaged region.
func (r *repairer) readIntactBlocks(t *manifest.Table, fn func(e *kv.Entry, afterDamage bool) error) (sstable.Salvaged, error) {
	source := *t
	if actual := r.byID[t.ID]; actual != nil && t.ID != 0 {
		source.File = actual.File
	}
	found := sstable.Salvaged{EndsInGap: true}
	_, err := damage(tablecache.WithFile(r.dir, &source, func(file sstable.Table) (err error) {
		found, err = sstable.Salvage(file, fn)
		return err
	}))
	return found, err
}

// keysAreKnown reports whether t's key range and counts are known, from the manifest or
// from the file.
func keysAreKnown(t *manifest.Table) bool { return t.Entries+t.Spans > 0 }

// A copier passes what is left of one table on to a writer, and notes what is missing.
type copier struct {
	*repairer
	out         compaction.Sink
	valueReader values.Reader
	fragments   []kv.Fragment // the range deletes that have yet to be passed on
	lastKey     []byte        // of the last entry, or at first the table's smallest
	entries     int64         // passed on so far

	damagedRegions []LostKeys // each between two intact entries
	lostValues     []LostKeys // each of consecutive entries whose values one file has lost
	lastValueLost  bool       // the last entry ends the last of lostValues
}

func (c *copier) add(e *kv.Entry, afterDamage bool) error {
	if afterDamage {
		// The keys at both ends are included, since other versions of them may be lost.
		c.damagedRegions = append(c.damagedRegions, LostKeys{Start: bytes.Clone(c.lastKey), End: kv.After(e.Key)})
	}
	newKey := c.entries == 0 || !bytes.Equal(c.lastKey, e.Key)
	c.lastKey = append(c.lastKey[:0], e.Key...)
	c.entries++

	lostIn, err := c.valueLost(e)
	if lostIn != "" {
		c.noteLostValue(e.Key, lostIn)
		// A tombstone takes the entry's place, so that no older value shows again.
		e = &kv.Entry{Key: e.Key, Seq: e.Seq, Kind: kv.Delete}
	}
	c.lastValueLost = lostIn != ""
	if err == nil && len(c.fragments) > 0 {
		err = c.addFragments(kv.After(e.Key))
	}
	if err == nil {
		err = c.out.Add(e, newKey)
	}
	return errors.Join(err, c.ctx.Err())
}

// noteLostValue adds key to lostValues, as part of the last range if it continues that.
func (c *copier) noteLostValue(key []byte, file string) {
	if !c.lastValueLost || c.lostValues[len(c.lostValues)-1].File != file {
		c.lostValues = append(c.lostValues, LostKeys{Start: bytes.Clone(key), File: file})
	}
	c.lostValues[len(c.lostValues)-1].End = kv.After(key)
}

// addFragments passes on the range deletes that start before end.
func (c *copier) addFragments(end []byte) error {
	for len(c.fragments) > 0 && kv.Below(c.fragments[0].Start, end) {
		if err := c.out.AddFragment(c.fragments[0]); err != nil {
			return err
		}
		c.fragments = c.fragments[1:]
	}
	return nil
}

// lostRanges returns the ranges in which t has lost entries, once all of it has been copied.
func (c *copier) lostRanges(t *manifest.Table, found sstable.Salvaged) []LostKeys {
	var rangeDeletes int64
	for _, f := range found.Fragments {
		rangeDeletes += int64(len(f.Seqs))
	}
	switch {
	case !keysAreKnown(t) && found.EndsInGap:
		// Nothing says what the table held, so any key may be affected.
		return []LostKeys{{}}
	case rangeDeletes < t.Spans:
		// A lost range delete may have covered any part of the table's range.
		return []LostKeys{{Start: t.Smallest, End: kv.After(t.Largest)}}
	case keysAreKnown(t) && c.entries == t.Entries:
		// Every entry was found, so the damage was to the index, the filter or another file.
		return nil
	case found.EndsInGap:
		// The last damaged region has no intact entry after it.
		return append(c.damagedRegions, LostKeys{Start: c.lastKey, End: kv.After(t.Largest)})
	default:
		return c.damagedRegions
	}
}

// valueLost returns the path of the value file in which e's value is damaged or missing,
// or "" if the value is intact.
func (c *copier) valueLost(e *kv.Entry) (string, error) {
	if !e.Kind.IsPointer() {
		return "", nil
	}
	p := values.PointerOf(e)
	f, err := c.valueFile(p.File)
	if err == nil && c.damaged[p.File] {
		err = c.valueReader.Check(f, p)
	}
	if lost, err := damage(err); !lost {
		return "", err
	}
	return c.dir.Join(catalog.Values.Name(p.File)), nil
}

// olderMayShow reports whether a key in l, a range that t has lost, may have an older
// version, which readers would now see. In doubt it says yes.
func (r *repairer) olderMayShow(level int, t *manifest.Table, l LostKeys) bool {
	if t.Entries == 0 || t.Entries > t.Keys || t.Spans > 0 {
		return true // The older version may be in t itself.
	}
	if r.hasUnknownKeys {
		return true
	}
	for _, run := range r.version.Deeper[level+1:] {
		if anyWithin(run, l, func(*manifest.Table) bool { return true }) {
			return true
		}
	}
	// The tables of level 0 overlap, and without the manifest any of them may be older.
	older := func(other *manifest.Table) bool { return other != t && (r.rebuild || other.MinSeq < t.MaxSeq) }
	return level == 0 && slices.ContainsFunc(r.level0, func(run manifest.Run) bool { return anyWithin(run, l, older) })
}

// anyWithin reports whether a table of run that reaches into l matches.
func anyWithin(run manifest.Run, l LostKeys, match func(*manifest.Table) bool) bool {
	for _, t := range run[run.Search(l.Start):] {
		if !kv.Below(t.Smallest, l.End) {
			break
		}
		if match(t) {
			return true
		}
	}
	return false
}
