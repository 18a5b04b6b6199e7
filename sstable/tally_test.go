package sstable

import (
	"bytes"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

func TestATablesBoundsHoldNoMemoryForItsLongerKeys(t *testing.T) {
	long, short := make([]byte, kv.MaxKeyBytes), []byte("z")
	for name, add := range map[string]func(w *Writer){
		"entries": func(w *Writer) {
			require.NoError(t, w.Add(&kv.Entry{Key: long, Seq: 1, Kind: kv.Put}))
			require.NoError(t, w.Add(&kv.Entry{Key: short, Seq: 1, Kind: kv.Put}))
		},
		"range deletes": func(w *Writer) {
			require.NoError(t, w.AddFragment(kv.Fragment{End: long, Seqs: []uint64{1}}))
			require.NoError(t, w.AddFragment(kv.Fragment{Start: long, End: short, Seqs: []uint64{2}}))
		},
	} {
		w := NewWriter(io.Discard, WriterOptions{ID: 1})
		add(w)
		props, err := w.Finish()
		require.NoError(t, err)
		require.Equal(t, short, props.Largest, name)
		require.Less(t, cap(props.Largest), 100, name)
	}
}

func TestAWriterThatReusesBuffersWritesTheSameTableAndLeavesTheOldPropertiesAlone(t *testing.T) {
	write := func(reuse *Writer, filler byte, keyBytes int) (*Writer, kv.Properties, []byte) {
		var file bytes.Buffer
		w := NewWriter(&file, WriterOptions{ID: 1, Reuse: reuse})
		for i := range byte(20) {
			key := append([]byte{i}, bytes.Repeat([]byte{filler}, keyBytes)...)
			require.NoError(t, w.Add(&kv.Entry{Key: key, Value: key[:1], Seq: 1, Kind: kv.Put}))
		}
		props, err := w.Finish()
		require.NoError(t, err)
		return w, props, file.Bytes()
	}
	for _, keyBytes := range []int{0, 3000, 20_000} {
		old, oldProps, _ := write(nil, 'a', 5000)
		oldLargest := bytes.Clone(oldProps.Largest)
		_, _, want := write(nil, 'b', keyBytes)
		_, _, got := write(old, 'b', keyBytes)
		require.Equal(t, want, got)
		require.Equal(t, oldLargest, oldProps.Largest)
	}
}
