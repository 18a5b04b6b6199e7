package sstable

import (
	"bytes"

	"github.com/varve/varve/internal/base/meter"
	"github.com/varve/varve/kv"
)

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
	b := &c.block
	if b.newerSeq == 0 || c.seq == kv.AllVersions {
		return versionRun{}, false
	}
	oldestSeq, _ := b.tag(b.count - 1)
	tooNew, superseded := oldestSeq > c.seq, b.newerSeq <= c.seq
	if !tooNew && !superseded {
		return versionRun{}, false
	}
	key, ok := b.onlyKey()
	return versionRun{key: key, tooNew: tooNew}, ok
}

// passVersionRun moves the position to the furthest block of run in the current index
// page. It is a galloping search: the distance doubles while the probes stay inside the
// run, and starts again from one when a probe overshoots. It reports whether all the
// blocks that it tried could be read.
func (c *Cursor) passVersionRun(run versionRun, direction int) bool {
	run.key = bytes.Clone(run.key)
	furthest := c.pos.record
	for distance := 1; ; {
		probe := furthest + distance*direction
		inside := false
		if probe >= 0 && probe < c.pageRecords {
			c.blocksSinceSeek = 0 // The blocks are not consecutive, so reading ahead would be wasted.
			c.pos.record = probe - direction
			if !c.step(direction) {
				return false
			}
			meter.Visit(1)
			found, ok := c.currentVersionRun()
			inside = ok && found.tooNew == run.tooNew && bytes.Equal(found.key, run.key)
		}
		switch {
		case inside:
			furthest = probe
			distance *= 2
		case distance > 1:
			distance = 1
		default:
			c.pos.record = furthest
			return true
		}
	}
}

// intervalIsHidden reports whether the entries from a restart point of the current block
// up to the next are all versions that the cursor does not yield. It looks only at restart
// points, so that hundreds of tiny versions within one block need not be unpacked. The
// first and the last interval of a block never count as hidden.
func (c *Cursor) intervalIsHidden(from int) bool {
	b, before, after := &c.block, from-restartInterval, from+restartInterval
	if before < 0 || after >= b.count || c.seq == kv.AllVersions || c.reader.props.Keys == c.reader.props.Entries {
		return false
	}
	if !bytes.Equal(b.restartKey(before), b.restartKey(after)) {
		return false
	}
	newerSeq, _ := b.tag(before)
	olderSeq, _ := b.tag(after)
	superseded, tooNew := newerSeq <= c.seq, olderSeq > c.seq
	return superseded || tooNew
}
