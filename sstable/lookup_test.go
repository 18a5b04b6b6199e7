package sstable

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

func TestLookupsThatKeepFindingTheirKeysLeaveOutTheFilterUntilOneDoesNot(t *testing.T) {
	m := numbered(1000, 100)
	table, d := onDisk(write(t, None, m), nil) // With no cache, each page is a read.
	r, err := Open(table)
	require.NoError(t, err)
	var l Lookup
	readsFor := func(key []byte, want *kv.Entry) int64 {
		before := d.reads
		got, err := get(&l, r, key, kv.MaxSeq)
		requireEntry(t, want, got, err)
		return d.reads - before
	}
	readsFor(m[0].Key, &m[0]) // The lookup keeps the one index page from here on.
	for i := 1; i < streakToSkipFilter; i++ {
		require.EqualValues(t, 2, readsFor(m[i].Key, &m[i]), "the filter and the block")
	}
	require.EqualValues(t, 1, readsFor(m[500].Key, &m[500]), "only the block")

	absent := []byte("key00500+")
	require.EqualValues(t, 1, readsFor(absent, nil), "only the block")
	require.EqualValues(t, 2, readsFor(m[500].Key, &m[500]), "the filter again")
}
