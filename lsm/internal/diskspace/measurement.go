package diskspace

import "github.com/varve/varve/manifest"

// A measurement is the free space of the disk, and the claims on it.
type measurement struct {
	free    int64
	pending int64 // needed to flush the logs, and for the next compaction of level 0
	reserve int64 // kept free, so that deletes can always be compacted
}

// smallWriteBytes returns the size of write that a store must take, or else count as full.
func (d measurement) smallWriteBytes() int64 { return d.reserve / 8 }

// leftAfter returns what would be left over after a write. Each byte takes room
// twice: in the log, and in the table that replaces it. A disk that has been
// full must regain twice the reserve. Without that hysteresis, a store at the limit would
// be compacted for every put.
func (d measurement) leftAfter(size int64, wasFull bool) int64 {
	if wasFull {
		d.reserve *= 2
	}
	return d.free - d.pending - d.reserve - 2*size
}

// verifiedSpace measures the disk for a write of size bytes, and does not take the file
// system's word for the space that it needs. See verifyFreeSpace for fresh.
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
	// On a full disk a job takes about a slice from level 0, however large level 0 is.
	upperBytes := min(manifest.Run(v.Level0).Bytes(), sliceBytes+sizes.TableBytes/2)
	d.pending = g.logs.LogBytes() + max(upperBytes, g.compactingBytes.Load())

	var tableBytes, largestTable, largestValueFile int64
	for _, t := range v.Tables {
		tableBytes += t.Size
		largestTable = max(largestTable, t.Size)
		if len(t.Values) > 0 {
			largestValueFile = sizes.ValueFileBytes
		}
	}
	// The reserve has a share of the store, room for the files that one step of a compaction
	// writes, and room for small files such as the manifest. A table from when the disk had
	// more room may be larger than a slice is now.
	const storeShare, smallFileBytes = 128, 256 << 10
	d.reserve = tableBytes/storeShare + max(sliceBytes, largestTable) + largestValueFile + smallFileBytes
	return d
}
