//go:build !linux

package vfs

import "errors"

func (diskFile) Allocate(_, _ int64) error { return errors.ErrUnsupported }
