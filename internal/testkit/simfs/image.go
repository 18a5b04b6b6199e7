package simfs

import (
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
)

// sectorBytes is the unit that a disk writes whole or not at all.
const sectorBytes = 512

// Kill returns a copy of the file system as the next process would find it: all
// is there, and what was not synced is still not synced.
func (f *FS) Kill() *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	copies := map[*node]*node{}
	clone := func(n *node) *node {
		if copies[n] == nil {
			n.shared = true
			copies[n] = &node{
				dir: n.dir, data: n.data, shared: true, durable: n.durable, unsynced: slices.Clip(n.unsynced), links: n.links,
			}
		}
		return copies[n]
	}
	image := New()
	image.capacity = f.capacity
	for path, n := range f.nodes {
		image.nodes[path] = clone(n)
	}
	for path, n := range f.durable {
		image.durable[path] = clone(n)
	}
	for _, c := range f.unsynced {
		image.unsynced = append(image.unsynced, dirChange{c.remove, c.add, clone(c.node)})
	}
	return image
}

// PowerCut returns what the disk might hold if the power failed now. Of what
// was not synced it keeps none, all or some: each change to a directory by
// itself, and each sector as it was after any of the writes to it.
func (f *FS) PowerCut(rng *rand.Rand) *FS {
	f.mu.Lock()
	defer f.mu.Unlock()
	// The odds that an unsynced change survives are drawn once for the directories and
	// once for each file, so that the extremes of none and all are common.
	odds := func() float64 { return []float64{0, 0.5, 0.5, 0.95, 1}[rng.IntN(5)] }
	names := maps.Clone(f.durable)
	keep := odds()
	for _, c := range f.unsynced {
		if rng.Float64() < keep {
			c.apply(names)
		}
	}
	image := New()
	image.capacity = f.capacity
	copies := map[*node]*node{}
	for _, path := range slices.Sorted(maps.Keys(names)) {
		n := names[path]
		if copies[n] == nil {
			data := n.afterPowerCut(rng, odds())
			copies[n] = &node{dir: n.dir, data: data, shared: true, durable: data, links: n.links}
		}
		// A file is lost with its directory. Sorted paths put each directory before its
		// files.
		if isDir(image.nodes, filepath.Dir(path)) {
			image.nodes[path], image.durable[path] = copies[n], copies[n]
		}
	}
	return image
}

// afterPowerCut returns what the disk might hold of a file, if each unsynced write to a
// sector survives with the probability keep.
func (n *node) afterPowerCut(rng *rand.Rand, keep float64) []byte {
	if len(n.unsynced) == 0 || keep == 0 {
		return n.durable
	}
	data := resized(slices.Clone(n.durable), len(n.data))
	if rng.IntN(4) == 0 {
		// Blocks that were allocated but never written hold garbage in place of zeros.
		for i := (len(n.durable) + sectorBytes - 1) / sectorBytes * sectorBytes; i < len(data); i++ {
			data[i] = byte(i*7 + i>>8)
		}
	}
	stuck := map[int]bool{} // A sector that has lost one write loses all the later ones.
	for _, w := range n.unsynced {
		for at := w.offset; at < w.offset+len(w.data); {
			sector := at / sectorBytes
			end := min((sector+1)*sectorBytes, w.offset+len(w.data))
			stuck[sector] = stuck[sector] || rng.Float64() >= keep
			if !stuck[sector] {
				copy(data[at:end], w.data[at-w.offset:])
			}
			at = end
		}
	}
	if rng.Float64() >= keep {
		// The file's new size did not reach the disk, or only an earlier one did.
		data = data[:len(n.durable)+rng.IntN(len(data)-len(n.durable)+1)]
	}
	return data
}

// Files returns the contents of every file, which must not be changed.
func (f *FS) Files() map[string][]byte {
	f.mu.Lock()
	defer f.mu.Unlock()
	files := map[string][]byte{}
	for path, n := range f.nodes {
		if !n.dir {
			files[path] = n.data
			n.shared = true
		}
	}
	return files
}

// SetFile durably replaces a file's contents, under any handles that are open,
// or makes the file. Nil removes it.
func (f *FS) SetFile(path string, data []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if data == nil {
		delete(f.nodes, path)
		delete(f.durable, path)
		return
	}
	if f.nodes[path] == nil {
		f.nodes[path] = new(node)
	}
	n := f.nodes[path]
	n.data, n.durable = data, data
	n.shared = true
	n.unsynced = nil
	f.durable[path] = n
}
