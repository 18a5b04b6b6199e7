package repair

import (
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

type openValues struct {
	*values.File
	handle vfs.File
}

// valueFile opens the value file with a number, whatever name it now has. It is
// good until the next call.
func (r *repairer) valueFile(number uint64) (*values.File, error) {
	if f, ok := r.opened[number]; ok {
		return f.File, nil
	}
	if len(r.opened) >= r.Limits.OpenFiles/2 {
		r.closeValues()
	}
	found, ok := r.values[number]
	meta := manifest.File{Number: number, ID: found.ID, Size: found.Size}
	if listed, isListed := r.listed[number]; isListed {
		meta = listed
	} else {
		r.damaged[number] = true // only a damaged table points into it, so it has not been checked
	}
	if !ok || found.ID != meta.ID {
		found.Number = number
	}
	handle, _, err := r.dir.Open(catalog.Values.Name(found.Number))
	if err != nil {
		return nil, err
	}
	r.opened[number] = openValues{tablecache.ValueFile(r.dir, meta, handle), handle}
	return r.opened[number].File, nil
}

func (r *repairer) closeValues() {
	for _, f := range r.opened {
		_ = f.handle.Close() // it was only read
	}
	clear(r.opened)
}
