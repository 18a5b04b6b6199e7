//go:build darwin || freebsd

package vfs

import "golang.org/x/sys/unix"

// blockBytes returns the unit in which statfs counts blocks.
func blockBytes(s *unix.Statfs_t) int64 { return int64(s.Bsize) }
