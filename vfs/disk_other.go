//go:build !linux

package vfs

import "errors"

// Sync is that of os.File, which on macOS is F_FULLFSYNC.

func (diskFile) Allocate(_, _ int64) error { return errors.ErrUnsupported }
