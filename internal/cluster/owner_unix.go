//go:build unix

package cluster

import (
	"os"
	"path/filepath"
	"syscall"

	"github.com/varve/varve/vfs"
)

// makeSubdir makes a directory inside a member's. If root is running another user's
// member, it gives the directory to that user, who could otherwise not start the node
// again. vfs.Disk then does the same for each file of a store in it.
func (cfg *Config) makeSubdir(path string) error {
	if err := cfg.FS.MkdirAll(path); err != nil {
		return err
	}
	if os.Geteuid() != 0 || cfg.FS != vfs.Disk() {
		return nil
	}
	root, err := os.OpenRoot(cfg.Dir)
	if err != nil {
		return err
	}
	defer func() { _ = root.Close() }() // Closing a directory loses nothing.
	info, err := root.Stat(".")
	if err != nil {
		return err
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	if !ok || owner.Uid == 0 {
		return nil
	}
	name, err := filepath.Rel(cfg.Dir, path)
	for ; err == nil && name != "."; name = filepath.Dir(name) {
		// Some file systems have no owners. The directory is still good for this process.
		_ = root.Lchown(name, int(owner.Uid), int(owner.Gid))
	}
	return err
}
