package sstable

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/wire"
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

func TestADamagedBlockFailsNoLookupThatTheFilterWouldHaveStopped(t *testing.T) {
	m := numbered(1000, 100)
	data := write(t, None, m)
	data[wire.HeaderBytes+100] ^= 1 // in the first block
	r := open(t, data, nil)
	var l Lookup
	for _, key := range []string{"key00000+", "key00000"} {
		for i := range streakToSkipFilter {
			got, err := get(&l, r, m[500+i].Key, kv.MaxSeq)
			requireEntry(t, &m[500+i], got, err)
		}
		got, err := get(&l, r, []byte(key), kv.MaxSeq)
		require.Nil(t, got)
		require.Equal(t, key == "key00000", errors.Is(err, kv.ErrCorrupt), "%s: %v", key, err)
	}
}
