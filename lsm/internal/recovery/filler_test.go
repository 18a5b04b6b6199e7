package recovery

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

const testMemtableBytes = 256 << 10

// newFiller returns a filler, and a function that returns all its memtables, oldest first.
func newFiller(t *testing.T) (*Filler, func() []*memtable.Table) {
	var full []*memtable.Table
	f := &Filler{MemtableBytes: testMemtableBytes, Full: func(mem *memtable.Table) error {
		t.Cleanup(mem.Free)
		full = append(full, mem)
		return nil
	}}
	return f, func() []*memtable.Table {
		t.Cleanup(f.Mem.Free)
		return append(full, f.Mem)
	}
}

// requireWritesInOrder checks that mems together hold the writes 1 to last, each once and
// under its own sequence number.
func requireWritesInOrder(t *testing.T, mems []*memtable.Table, last uint64) {
	t.Helper()
	var seq uint64
	for _, mem := range mems {
		var c memtable.Cursor
		c.Reset(mem, kv.AllVersions)
		for e := c.SeekGE(nil); e != nil; e = c.Next() {
			seq++
			require.Equal(t, keyOf(seq), e.Key)
			require.Equal(t, seq, e.Seq)
		}
	}
	require.Equal(t, last, seq)
}

func TestAFillerStartsANewMemtableOnlyBetweenCommits(t *testing.T) {
	const commits, writes = 300, 7
	f, finish := newFiller(t)
	for i := range uint64(commits) {
		require.NoError(t, f.Add(commitOf(1+i*writes, writes, 500)))
	}
	require.EqualValues(t, commits*writes, f.Seq)
	require.EqualValues(t, 1000+1+(commits-1)*writes, f.Time)
	mems := finish()
	require.GreaterOrEqual(t, len(mems), 4)
	for _, mem := range mems {
		require.Zero(t, mem.Len()%writes)
	}
	requireWritesInOrder(t, mems, commits*writes)
}

func TestACommitLargerThanAMemtableStaysWhole(t *testing.T) {
	f, finish := newFiller(t)
	require.NoError(t, f.Add(commitOf(1, 2000, 500)))
	mems := finish()
	require.Len(t, mems, 1)
	requireWritesInOrder(t, mems, 2000)
}

func TestAddInPiecesSpreadsALargeCommitOverBoundedMemtables(t *testing.T) {
	f, finish := newFiller(t)
	require.NoError(t, f.AddInPieces(commitOf(1, 2000, 500)))
	require.NoError(t, f.AddInPieces(commitOf(2001, 1, 500)))
	require.EqualValues(t, 2001, f.Seq)
	mems := finish()
	for _, mem := range mems {
		require.LessOrEqual(t, mem.Len()*500, testMemtableBytes)
	}
	requireWritesInOrder(t, mems, 2001)
}

func TestAFillerLetsGoOfAMemtableEvenIfFullFails(t *testing.T) {
	failure := errors.New("no room")
	f := &Filler{MemtableBytes: testMemtableBytes, Full: func(mem *memtable.Table) error {
		mem.Free()
		return failure
	}}
	require.NoError(t, f.Add(commitOf(1, 1, 10)))
	require.ErrorIs(t, f.Add(commitOf(2, 2000, 500)), failure)
	require.Nil(t, f.Mem, "the caller would free it a second time")
	require.EqualValues(t, 1, f.Seq)
}
