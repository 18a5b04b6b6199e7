package diskspace

import "github.com/varve/varve/manifest"

// A measurement is the free space of the disk, and the claims on it.
type measurement struct {
	free    int64
	pending int64 // to flush the logs, and for the next job to take tables from level 0
	reserve int64
}

// leftAfter returns what would be left over after a write. Each byte takes room
// twice: in the log, and in the table that replaces it. A disk that has been
// full needs a margin, or at the brink it would be compacted for every put.
func (d measurement) leftAfter(size int64, wasFull bool) int64 {
	if wasFull {
		d.reserve *= 2
	}
	return d.free - d.pending - d.reserve - 2*size
}

// verifiedSpace is measureSpace after verifyFreeSpace, for a write of some bytes.
func (g *Guard) verifiedSpace(size int64, fresh bool) measurement {
	d := g.measureSpace()
	need := d.free - d.leftAfter(size+maxAllowance, true)
	if g.verifyFreeSpace(need, fresh) {
		return g.measureSpace()
	}
	return d
}

func (g *Guard) measureSpace() measurement { return g.spaceFor(g.versions.Version()) }

// spaceFor measures the disk for a store of the tables in v, all of which exist.
func (g *Guard) spaceFor(v *manifest.Version) measurement {
	d := measurement{free: g.FreeBytes()}
	sizes := g.cfg.FileSizesFor(v, 0, d.free)
	sliceBytes := g.cfg.Policy(sizes).SliceBytes()
	// On a full disk a job takes about a slice from level 0, however large that is.
	upperBytes := min(manifest.Run(v.Level0).Bytes(), sliceBytes+sizes.TableBytes/2)
	d.pending = g.logs.LogBytes() + max(upperBytes, g.upperBytes.Load())

	var tableBytes, largestTable, largestValueFile int64
	for _, t := range v.Tables {
		tableBytes += t.Size
		largestTable = max(largestTable, t.Size)
		if len(t.Values) > 0 {
			largestValueFile = sizes.ValueFileBytes
		}
	}
	// A table from when the disk had more room may be larger than a slice is now.
	const smallFileBytes = 256 << 10
	d.reserve = tableBytes/128 + max(sliceBytes, largestTable) + largestValueFile + smallFileBytes
	return d
}
