package sstable

import "bytes"

// A table keeps one version of a key for each snapshot that was open when it was
// written, so a hot key may fill any number of blocks. A cursor sees at most one
// of those versions. The blocks before that one hold only versions that are too
// new, and the blocks after it hold only superseded ones. This file lets a cursor
// pass either kind without reading them all.

// A versionRun names consecutive blocks that hold only versions of one key, none
// of which the cursor yields.
type versionRun struct {
	key    []byte
	tooNew bool // the versions are above the cursor's sequence number
}

// currentVersionRun reports whether the loaded block is inside a versionRun. The
// key is valid until the next block is loaded.
func (c *Cursor) currentVersionRun() (versionRun, bool) {
	if !c.hidden || c.block.newerSeq == 0 {
		return versionRun{}, false
	}
	last := c.loaded.last
	_, start, end, _ := record(c.block.keys, 0)
	return versionRun{key: last.Key, tooNew: last.Seq > c.seq}, bytes.Equal(c.block.keys[start:end], last.Key)
}

// advance loads the next block in a direction that may have an entry to yield.
func (c *Cursor) advance(direction int) bool {
	if run, ok := c.currentVersionRun(); ok && !c.passVersionRun(run, direction) {
		return false
	}
	return c.step(direction)
}

// passVersionRun moves the position to the furthest block of run in the current
// index page, by strides that double while they stay inside the run. It reports
// whether all the blocks that it tried could be read.
func (c *Cursor) passVersionRun(run versionRun, direction int) bool {
	run.key = bytes.Clone(run.key)
	furthest := c.pos.record
	for stride := 1; ; {
		probe := furthest + stride*direction
		inside := false
		if probe >= 0 && probe < c.pageRecords {
			c.streak = 0 // The blocks are not consecutive, so reading ahead would be wasted.
			c.pos.record = probe - direction
			if !c.step(direction) {
				return false
			}
			found, ok := c.currentVersionRun()
			inside = ok && found.tooNew == run.tooNew && bytes.Equal(found.key, run.key)
		}
		switch {
		case inside:
			furthest = probe
			stride *= 2
		case stride > 1:
			stride = 1
		default:
			c.pos.record = furthest
			return true
		}
	}
}
