package vfs

import (
	"errors"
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

func syncDir(string) error { return nil }

func freeBytes(dir string) (int64, error) {
	name, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, err
	}
	var free uint64
	err = windows.GetDiskFreeSpaceEx(name, &free, nil, nil)
	return int64(min(free, 1<<62)), err
}

func (diskFile) Map(int64, int, bool) (Mapping, error) { return nil, errors.ErrUnsupported }

const errDiskFull = windows.ERROR_DISK_FULL
