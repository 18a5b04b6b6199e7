package catalog

import (
	"bytes"
	"cmp"
	"errors"
	"strings"
	"syscall"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/manifest"
)

// magics has what each kind of file starts with.
var magics = map[Kind]string{
	Log: wire.LogFormat.Magic, Table: wire.TableFormat.Magic, Values: wire.ValuesFormat.Magic, IngestRecord: wire.IngestRecordFormat.Magic,
}

// Own returns names without the foreign files: those that merely have a name like ours,
// such as a user's varve-20261221.val, and must never be removed. A file that v lists is
// ours, whatever it holds. v may be nil.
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

// looksLike reports whether a file has the magic number in its header or its footer, or
// starts with what a crash leaves of a header: a part of the magic number, or zeros.
func (d Dir) looksLike(name, magic string) (bool, error) {
	f, size, err := d.Open(name)
	if err != nil {
		return false, err
	}
	defer func() { _ = f.Close() }() // It is only read.
	src := wire.Source{Name: d.Join(name), File: f}
	b := make([]byte, min(size, wire.HeaderBytes))
	err = src.ReadFull(b, 0)
	switch {
	case errors.Is(err, syscall.EISDIR):
		return false, nil
	case err != nil:
		return false, err
	case strings.HasPrefix(magic, string(b[:min(len(b), len(magic))])):
		return true, nil
	case bytes.Count(b, []byte{0}) == len(b):
		return true, nil
	}
	err = src.ReadFull(b, size-int64(len(b)))
	return bytes.HasPrefix(b, []byte(magic)), err
}
