package repair

import (
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// An openValueFile is a value file and the handle through which it is read.
type openValueFile struct {
	*values.File
	handle vfs.File
}

// valueFile opens the value file that pointers know by a number, whatever name it now
// has. The result is valid until the next call.
func (r *repairer) valueFile(number uint64) (*values.File, error) {
	if f, ok := r.openValues[number]; ok {
		return f.File, nil
	}
	if len(r.openValues) >= r.Limits.OpenFiles/2 {
		r.closeValueFiles()
	}
	found, isFound := r.valueFiles[number]
	expected, isListed := r.listedValues[number]
	if !isListed {
		// Only a damaged table points into this file, so the survey has not verified it.
		// Counting it as damaged makes each of its values be checked and copied out.
		expected = manifest.File{Number: number, ID: found.ID, Size: found.Size}
		r.damaged[number] = true
	}
	nameNumber := number
	if isFound && found.ID == expected.ID {
		nameNumber = found.Number
	}
	handle, _, err := r.dir.Open(catalog.Values.Name(nameNumber))
	if err != nil {
		return nil, err
	}
	f := tablecache.ValueFile(r.dir, expected, handle)
	r.openValues[number] = openValueFile{f, handle}
	return f, nil
}

func (r *repairer) closeValueFiles() {
	for _, f := range r.openValues {
		_ = f.handle.Close() // It was only read.
	}
	clear(r.openValues)
}
