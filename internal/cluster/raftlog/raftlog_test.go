package raftlog

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func open(t *testing.T, disk *simfs.FS) Store {
	db, err := lsm.Open("/raft", &lsm.Options{FS: disk, MemoryBudget: 4 << 20, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	return Store{DB: db, Life: t.Context()}
}

func fill(t *testing.T, s Store) {
	for i := range uint64(300) {
		require.NoError(t, s.StoreLog(&raft.Log{Index: i + 1, Term: 7, Type: raft.LogConfiguration, Data: []byte{byte(i)}, Extensions: []byte("x")}))
	}
}

func edges(t *testing.T, s Store) [2]uint64 {
	first, err1 := s.FirstIndex()
	last, err2 := s.LastIndex()
	require.NoError(t, errors.Join(err1, err2))
	return [2]uint64{first, last}
}

func TestEverythingOutlivesAPowerCut(t *testing.T) {
	disk := simfs.New()
	s := open(t, disk)
	assert.Zero(t, edges(t, s))
	fill(t, s)
	saved := Snapshot{Index: 100, Term: 7, Members: []Member{{"a", "b", true}}, MembersIndex: 2}
	require.NoError(t, errors.Join(s.DeleteRange(1, 10), s.DeleteRange(257, 300), s.SetUint64([]byte("term"), 300), s.SaveSnapshot(saved, new(lsm.Batch))))
	require.NoError(t, s.SaveSnapshot(Snapshot{Index: 99}, new(lsm.Batch)))

	s = open(t, disk.PowerCut(rand.New(rand.NewPCG(1, 1))))
	assert.Equal(t, [2]uint64{11, 256}, edges(t, s))
	var e raft.Log
	require.NoError(t, s.GetLog(256, &e))
	assert.Equal(t, raft.Log{Index: 256, Term: 7, Type: raft.LogConfiguration, Data: []byte{255}, Extensions: []byte("x")}, e)
	assert.Same(t, raft.ErrLogNotFound, s.GetLog(257, &e))
	term, err1 := s.GetUint64([]byte("term"))
	got, err2 := s.Snapshot()
	require.NoError(t, errors.Join(err1, err2))
	assert.EqualValues(t, 300, term)
	assert.Equal(t, saved, got)
}

func TestSnapshotRemovesTheEntriesThatItContradicts(t *testing.T) {
	s := open(t, simfs.New())
	fill(t, s)
	require.NoError(t, s.SaveSnapshot(Snapshot{Index: 1000, Term: 9}, new(lsm.Batch)))
	assert.Equal(t, [2]uint64{1000, 1000}, edges(t, s))
	var e raft.Log
	require.NoError(t, s.GetLog(1000, &e))
	assert.EqualValues(t, 9, e.Term)
}

func TestVoteWaitsForTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := simfs.New()
		s, heals := open(t, disk), time.Now().Add(time.Minute)
		disk.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			if op.Changes() && time.Now().Before(heals) {
				return syscall.ENOSPC
			}
			return nil
		}})
		require.NoError(t, s.Set([]byte("vote"), []byte("a")))
		assert.False(t, time.Now().Before(heals))
	})
}
