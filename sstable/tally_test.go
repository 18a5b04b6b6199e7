package sstable

import (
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
