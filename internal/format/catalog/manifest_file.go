package catalog

import (
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

// ReadManifest returns the version that the manifest holds.
func (d Dir) ReadManifest() (*manifest.Version, error) {
	f, size, err := d.Open(ManifestName)
	if err != nil {
		return nil, err
	}
	v, err := manifest.Read(f, size, d.Join(ManifestName))
	_ = f.Close() // It was only read.
	return v, err
}

// writeManifest replaces the manifest atomically, by writing a new file and renaming it.
// If it fails with inDoubt, either the old one or the new may be found after a crash.
func (d Dir) writeManifest(v *manifest.Version) (inDoubt bool, err error) {
	if err := d.Remove(pendingName); err != nil {
		return false, err
	}
	err = d.WriteFile(pendingName, func(f vfs.File) error { return v.Write(f) })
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
