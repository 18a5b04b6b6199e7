package vfs

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// InRoot returns the disk as seen from an open directory, so that a store keeps working
// when its directory is moved. The engine finds this method, and those of its result,
// through interfaces of its own.
func (disk) InRoot(root *os.Root) any { return rootDisk{root} }

// A rootDisk has those methods of FS that an open directory can serve by itself.
// They take names relative to the directory, wherever it has been moved.
type rootDisk struct{ root *os.Root }

func (d rootDisk) Create(name string) (File, error) {
	f, err := d.root.OpenFile(name, createFlags, 0o666)
	if err != nil {
		return nil, asNoSpace(d.withFullPath(err))
	}
	keepOwner(f, name, d.root.Stat)
	return diskFile{f}, nil
}

func (d rootDisk) Open(name string) (File, error) {
	f, err := d.root.Open(name)
	if err != nil {
		return nil, d.withFullPath(err)
	}
	return diskFile{f}, nil
}

func (d rootDisk) Remove(name string) error { return d.withFullPath(d.root.Remove(name)) }

func (d rootDisk) Rename(oldname, newname string) error {
	return d.withFullPath(d.root.Rename(oldname, newname))
}

func (d rootDisk) SyncDir(dir string) error { return d.withFullPath(syncDir(dir, d.root.Open)) }

func (d rootDisk) List(dir string) ([]string, error) {
	f, err := d.root.Open(dir)
	if err != nil {
		return nil, d.withFullPath(err)
	}
	names, err := f.Readdirnames(-1)
	slices.Sort(names)
	return names, errors.Join(err, f.Close())
}

// withFullPath adds the directory to the names in an error from os.Root.
func (d rootDisk) withFullPath(err error) error {
	var pathErr *fs.PathError
	var linkErr *os.LinkError
	switch {
	case errors.As(err, &pathErr) && !filepath.IsAbs(pathErr.Path):
		pathErr.Path = filepath.Join(d.root.Name(), pathErr.Path)
	case errors.As(err, &linkErr):
		linkErr.Old = filepath.Join(d.root.Name(), linkErr.Old)
		linkErr.New = filepath.Join(d.root.Name(), linkErr.New)
	}
	return err
}
