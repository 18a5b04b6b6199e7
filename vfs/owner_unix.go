//go:build unix

package vfs

import (
	"io/fs"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// keepOwner gives a file of a store, which root has just created, to the store's
// owner. That is the owner of the directory or, where root owns the directory and
// shares it through a group, the owner of the manifest. stat describes a name in
// the file's directory.
func keepOwner(f *os.File, name string, stat func(name string) (fs.FileInfo, error)) {
	if os.Geteuid() != 0 || !strings.HasPrefix(name, "varve") {
		return
	}
	for _, reference := range []string{".", "varve.MANIFEST"} {
		info, err := stat(reference)
		if err != nil {
			continue
		}
		if owner, ok := info.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 {
			// Some file systems have no owners, and some containers forbid the call.
			// The file is still good for this process.
			_ = f.Chown(int(owner.Uid), int(owner.Gid))
			return
		}
	}
}

// mayIgnoreLockFile reports whether this process may write the directory. It could
// then replace the lock file, so a lock file that it may not open protects nothing.
func mayIgnoreLockFile(dir string) bool {
	const writeAccess = 2 // W_OK
	return unix.Access(dir, writeAccess) == nil
}
