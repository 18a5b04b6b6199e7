package vfs

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/windows"
)

// rename writes through, which stands in for the directory sync that Windows
// lacks: NTFS journals directory changes in order.
func rename(oldname, newname string) error {
	from, fromErr := windows.UTF16PtrFromString(oldname)
	to, toErr := windows.UTF16PtrFromString(newname)
	err := errors.Join(fromErr, toErr)
	if err == nil {
		err = windows.MoveFileEx(from, to, windows.MOVEFILE_REPLACE_EXISTING|windows.MOVEFILE_WRITE_THROUGH)
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: oldname, New: newname, Err: err}
	}
	return nil
}

// syncDir does nothing, since Windows cannot sync a directory. See rename.
func syncDir(string, func(string) (*os.File, error)) error { return nil }

// Sync also works on a file that was opened to read. Windows flushes only
// through a handle that may write, so such a file is opened a second time.
func (f diskFile) Sync() error {
	err := f.File.Sync()
	if !errors.Is(err, windows.ERROR_ACCESS_DENIED) {
		return err
	}
	writable, openErr := os.OpenFile(f.Name(), os.O_WRONLY, 0)
	if openErr != nil {
		return errors.Join(err, openErr)
	}
	// The name may lead to another file by now, and syncing that would prove nothing.
	if sameOpenFile(f.File, writable) {
		err = writable.Sync()
	}
	return errors.Join(err, writable.Close())
}

func sameOpenFile(a, b *os.File) bool {
	infoA, errA := a.Stat()
	infoB, errB := b.Stat()
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// keepOwner does nothing, since a new file inherits its directory's access list.
func keepOwner(*os.File, string, func(string) (fs.FileInfo, error)) {}

// mayIgnoreLockFile is false, since the lock file is the only lock on Windows.
func mayIgnoreLockFile(string) bool { return false }

func freeBytes(dir string) (int64, error) {
	name, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	return int64(min(free, maxFreeBytes)), err
}

func (diskFile) Map(int64, int, bool) (Mapping, error) { return nil, errors.ErrUnsupported }

// errDiskFull is what Windows returns in place of ENOSPC.
const errDiskFull = windows.ERROR_DISK_FULL
