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

// salvage returns new tables with what is left of t and of its values, and reports
// the rest.
func (r *repairer) salvage(level int, t *manifest.Table) (manifest.Run, error) {
	source := *t
	if holder := r.byID[t.ID]; holder != nil && t.ID != 0 {
		source.File = holder.File
	}
	read := func(fn func(e *kv.Entry, afterGap bool) error) (found sstable.Salvaged, err error) {
		found.EndsInGap = true
		_, err = damage(tablecache.WithFile(r.dir, &source, func(file sstable.Table) (err error) {
			found, err = sstable.Salvage(file, fn)
			return err
		}))
		return found, err
	}
	// The range deletes lie after the entries, and are needed beside them.
	found, err := read(func(*kv.Entry, bool) error { return r.ctx.Err() })
	if err != nil {
		return nil, err
	}
	if r.rebuild && !found.Finished {
		// A crash cut it short, so it may hold part of a commit, and its source is still
		// there. But without a header or a footer, nothing shows that it was unfinished.
		if t.ID == 0 && t.Size > 0 {
			r.loseUnknownKeys(catalog.Table.Name(t.Number))
		}
		return nil, nil
	}
	c := copier{repairer: r, fragments: found.Fragments, last: bytes.Clone(t.Smallest)}
	run, err := r.write(func(out compaction.Sink) error {
		c.out = out
		if _, err := read(c.add); err != nil {
			return err
		}
		return c.addFragments(nil)
	})
	if err != nil {
		return nil, err
	}
	var spans int64
	for _, f := range found.Fragments {
		spans += int64(len(f.Seqs))
	}
	switch described := isDescribed(t); {
	case !described && found.EndsInGap:
		c.gaps = []LostKeys{{}}
	case spans < t.Spans:
		c.gaps = []LostKeys{{Start: t.Smallest, End: kv.After(t.Largest)}}
	case described && c.entries == t.Entries:
		c.gaps = nil
	case found.EndsInGap:
		c.gaps = append(c.gaps, LostKeys{Start: c.last, End: kv.After(t.Largest)})
	}
	for _, l := range c.gaps {
		l.File, l.OlderMayShow = r.dir.Join(catalog.Table.Name(t.Number)), r.olderWithin(level, t, l)
		r.LostKeys = append(r.LostKeys, l)
	}
	r.LostKeys = append(r.LostKeys, c.lostValues...)
	return run, nil
}

// isDescribed reports whether t's keys are known, from the manifest or from the file.
func isDescribed(t *manifest.Table) bool { return t.Entries+t.Spans > 0 }

// A copier passes on what is salvaged of one table.
type copier struct {
	*repairer
	out       compaction.Sink
	fragments []kv.Fragment // still to come
	last      []byte
	entries   int64

	gaps, lostValues []LostKeys
	lostLast         bool // the value of the last entry
	values           values.Reader
}

func (c *copier) add(e *kv.Entry, afterGap bool) error {
	if afterGap {
		c.gaps = append(c.gaps, LostKeys{Start: bytes.Clone(c.last), End: kv.After(e.Key)})
	}
	newKey := c.entries == 0 || !bytes.Equal(c.last, e.Key)
	c.last, c.entries = append(c.last[:0], e.Key...), c.entries+1
	lost, err := c.valueLost(e)
	if lost != "" { // a tombstone keeps older values from showing
		e = &kv.Entry{Key: e.Key, Seq: e.Seq, Kind: kv.Delete}
		if !c.lostLast || c.lostValues[len(c.lostValues)-1].File != lost {
			c.lostValues = append(c.lostValues, LostKeys{Start: bytes.Clone(e.Key), File: lost})
		}
		c.lostValues[len(c.lostValues)-1].End = kv.After(e.Key)
	}
	if c.lostLast = lost != ""; err == nil && len(c.fragments) > 0 {
		err = c.addFragments(kv.After(e.Key))
	}
	if err == nil {
		err = c.out.Add(e, newKey)
	}
	return errors.Join(err, c.ctx.Err())
}

// addFragments passes on those that start before end.
func (c *copier) addFragments(end []byte) (err error) {
	for ; err == nil && len(c.fragments) > 0 && kv.Below(c.fragments[0].Start, end); c.fragments = c.fragments[1:] {
		err = c.out.AddFragment(c.fragments[0])
	}
	return err
}

// valueLost returns the name of the file in which e's value is damaged, if it is.
func (c *copier) valueLost(e *kv.Entry) (string, error) {
	if !e.Kind.IsPointer() {
		return "", nil
	}
	p := values.PointerOf(e)
	f, err := c.valueFile(p.File)
	if err == nil && c.damaged[p.File] {
		err = c.values.Check(f, p)
	}
	if lost, err := damage(err); !lost {
		return "", err
	}
	return c.dir.Join(catalog.Values.Name(p.File)), nil
}

// olderWithin reports whether any older version may lie in a range of t.
func (r *repairer) olderWithin(level int, t *manifest.Table, l LostKeys) bool {
	if t.Entries == 0 || t.Entries > t.Keys || t.Spans > 0 {
		return true // t itself may have held several versions
	}
	if r.undescribed {
		return true
	}
	for _, run := range r.version.Deeper[level+1:] {
		if anyWithin(run, l, func(*manifest.Table) bool { return true }) {
			return true
		}
	}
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
