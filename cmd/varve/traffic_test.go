package main

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/vfs"
)

type writebackRecorder struct {
	vfs.File
	stretches [][2]int64
}

func (r *writebackRecorder) StartWriteback(offset, length int64) {
	r.stretches = append(r.stretches, [2]int64{offset, length})
}

func TestAMeteredFilePassesOnStartWriteback(t *testing.T) {
	recorder := new(writebackRecorder)
	for _, inner := range []vfs.File{recorder, struct{ vfs.File }{}} {
		f, err := new(traffic).meter(inner, nil)
		require.NoError(t, err)
		f.(interface{ StartWriteback(offset, length int64) }).StartWriteback(10, 20)
	}
	require.Equal(t, [][2]int64{{10, 20}}, recorder.stretches)
}
