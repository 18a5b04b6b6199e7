package catalog

import (
	"bytes"
	"cmp"
	"errors"
	"strings"
	"syscall"

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/manifest"
)

// magics has what each kind of file starts with.
var magics = map[Kind]string{
	Log: wire.LogFormat.Magic, Table: wire.TableFormat.Magic, Values: wire.ValuesFormat.Magic, IngestRecord: wire.IngestRecordFormat.Magic,
}

// Own returns names less the files that only have a name like ours, such as a
// user's varve-20261221.val. Those that v lists are ours, whatever they hold; v
// may be nil.
func (d Dir) Own(names []string, v *manifest.Version) (own []string, err error) {
	listed := map[string]bool{}
	for _, name := range Names(cmp.Or(v, new(manifest.Version))) {
		listed[name] = true
	}
	for _, name := range names {
		ours := true
		if kind, _, numbered := Parse(name); numbered && !listed[name] {
			if ours, err = d.looksLike(name, magics[kind]); err != nil {
				return nil, err
			}
		}
		if ours {
			own = append(own, name)
		}
	}
	return own, nil
}

// looksLike reports whether a file has a stamp at either end, or is what a crash
// leaves of the first: a part of it, or zeros.
func (d Dir) looksLike(name, magic string) (bool, error) {
	f, size, err := d.Open(name)
	if err != nil {
		return false, err
	}
	defer func() { _ = f.Close() }() // it is only read
	src, b := wire.Source{Name: d.Join(name), File: f}, make([]byte, min(size, wire.StampBytes))
	if err := src.ReadFull(b, 0); errors.Is(err, syscall.EISDIR) {
		return false, nil
	} else if err != nil || strings.HasPrefix(magic, string(b[:min(len(b), len(magic))])) || bytes.Count(b, []byte{0}) == len(b) {
		return true, err
	}
	err = src.ReadFull(b, size-int64(len(b)))
	return bytes.HasPrefix(b, []byte(magic)), err
}
