package catalog

import (
	"bytes"
	"io"

	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// ReadManifest returns the version that the manifest holds.
func (d Dir) ReadManifest() (*manifest.Version, error) {
	v, _, err := d.readManifest()
	return v, err
}

// readManifest is ReadManifest, and also reports whether the file has an older format
// than this release writes.
func (d Dir) readManifest() (v *manifest.Version, oldFormat bool, err error) {
	f, size, err := d.Open(ManifestName)
	if err != nil {
		return nil, false, err
	}
	defer func() { _ = f.Close() }() // It was only read.
	src := wire.Source{Name: d.Join(ManifestName), File: f}
	if v, err = manifest.Read(f, size, src.Name); err != nil {
		return nil, false, err
	}
	header, err := wire.ManifestFormat.ReadHeader(src, 0)
	if err != nil {
		return nil, false, err
	}
	return v, header.Version < wire.ManifestFormat.Version, nil
}

// AnnounceFormats writes the manifest again if an older release wrote it, and otherwise
// does nothing. It comes before the first file that this release adds to a store, so that
// the older one refuses the store from then on.
//
// Load does not do this itself, because an Open that finds damage must change nothing,
// and one on a full disk must succeed.
func (c *Catalog) AnnounceFormats() error {
	if !c.oldFormat.Load() {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.write(c.Version())
}

// writeManifest replaces the manifest atomically, by writing a new file and renaming it.
// If it fails with inDoubt, either the old one or the new may be found after a crash.
func (d Dir) writeManifest(v *manifest.Version, format wire.Format) (inDoubt bool, err error) {
	if err := d.Remove(pendingName); err != nil {
		return false, err
	}
	err = d.WriteFile(pendingName, func(f vfs.File) error { return encodeManifest(f, v, format) })
	if err != nil {
		return false, err
	}
	// The names of new files must be durable before a manifest that needs them.
	if err := d.FS.SyncDir(d.Path); err != nil {
		return false, err
	}
	// A rename that reports an error may still have taken effect.
	if err := d.FS.Rename(d.Join(pendingName), d.Join(ManifestName)); err != nil {
		return true, err
	}
	if err := d.FS.SyncDir(d.Path); err != nil {
		return true, err
	}
	return false, nil
}

// encodeManifest writes v to an empty file. The formats of a manifest differ only in the
// number in its header.
func encodeManifest(f vfs.File, v *manifest.Version, format wire.Format) error {
	w := headerKeeper{WriterAt: f}
	if err := v.Write(&w); err != nil || format == wire.ManifestFormat {
		return err
	}
	header, err := wire.ManifestFormat.ReadHeader(wire.Source{Name: pendingName, File: bytes.NewReader(w.header[:])}, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(format.AppendHeader(nil, header), 0)
	return err
}

// A headerKeeper remembers the header that was last written through it.
type headerKeeper struct {
	io.WriterAt
	header [wire.HeaderBytes]byte
}

func (w *headerKeeper) WriteAt(p []byte, offset int64) (int, error) {
	if offset == 0 {
		copy(w.header[:], p)
	}
	return w.WriterAt.WriteAt(p, offset)
}
