//go:build !linux

package workload

import (
	"errors"
	"io/fs"
)

func evict(string) error { return errors.New("--cold and readcold work only on Linux") }

func diskBytes(info fs.FileInfo) int64 { return info.Size() }
