package recovery

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
	"github.com/varve/varve/wal"
)

func keyOf(seq uint64) []byte { return fmt.Appendf(nil, "key%06d", seq) }

// commitOf returns a commit of some puts. Each has the key of its sequence number.
func commitOf(first uint64, writes, valueBytes int) (wal.Frame, *batch.Batch) {
	b := new(batch.Batch)
	for i := range uint64(writes) {
		b.Add(kv.Put, keyOf(first+i), make([]byte, valueBytes))
	}
	return wal.Frame{Seq: first, Time: int64(1000 + first), Data: b.Data}, b
}

// testLogs is a directory of write-ahead logs, whose commits have two writes each.
type testLogs struct {
	t     *testing.T
	dir   catalog.Dir
	files []manifest.File
}

// A testLog is one log of testLogs.
type testLog struct {
	file vfs.File
	path string
	ends []int64 // the offset after each commit
}

func newTestLogs(t *testing.T) *testLogs {
	return &testLogs{t: t, dir: catalog.Dir{FS: vfs.Memory(), Path: "."}}
}

const synced, unsynced = true, false

// add writes a log with a commit at each of the sequence numbers.
func (l *testLogs) add(sync bool, seqs ...uint64) testLog {
	var frames []wal.Frame
	for _, seq := range seqs {
		frame, _ := commitOf(seq, 2, 20)
		frames = append(frames, frame)
	}
	return l.addFrames(sync, frames...)
}

func (l *testLogs) addFrames(sync bool, frames ...wal.Frame) testLog {
	number := uint64(len(l.files) + 1)
	l.files = append(l.files, manifest.File{Number: number, ID: 100 + number})
	path := l.dir.Join(catalog.Log.Name(number))
	file, err := l.dir.FS.Create(path)
	require.NoError(l.t, err)
	w, err := wal.Create(file, wal.Options{ID: 100 + number, MayPrepare: func(int64) bool { return false }})
	require.NoError(l.t, err)
	l.t.Cleanup(func() { require.NoError(l.t, w.Close()) })
	log := testLog{file: file, path: path}
	for _, frame := range frames {
		require.NoError(l.t, w.Append(frame))
		log.ends = append(log.ends, w.Size())
	}
	if sync {
		require.NoError(l.t, w.Sync())
		require.NoError(l.t, w.Mark())
	}
	return log
}

// damage overwrites some bytes near the end of the commit with the given index.
func (l *testLogs) damage(log testLog, commit int) {
	_, err := log.file.WriteAt([]byte("damage"), log.ends[commit]-10)
	require.NoError(l.t, err)
}

// replay returns the sequence numbers of the commits that Logs gives.
func (l *testLogs) replay(flushedSeq uint64) (seqs []uint64, dropped []Tail, err error) {
	dropped, err = Logs(l.dir, l.files, flushedSeq, func(f wal.Frame, b *batch.Batch) error {
		_, want := commitOf(f.Seq, 2, 20)
		require.Equal(l.t, want.Data, b.Data)
		seqs = append(seqs, f.Seq)
		return nil
	})
	return seqs, dropped, err
}

// requireCorruptAt checks where err places the damage, and returns its reason.
func requireCorruptAt(t *testing.T, err error, path string, offset int64) (reason string) {
	t.Helper()
	var corrupt *kv.CorruptError
	require.ErrorAs(t, err, &corrupt)
	require.Equal(t, path, corrupt.File)
	require.Equal(t, offset, corrupt.Offset)
	return corrupt.Reason
}

func TestSeveralLogsReplayInOrder(t *testing.T) {
	l := newTestLogs(t)
	l.add(synced, 1, 3)
	l.add(synced)
	l.add(unsynced, 5, 7)
	seqs, dropped, err := l.replay(0)
	require.NoError(t, err)
	require.Empty(t, dropped)
	require.Equal(t, []uint64{1, 3, 5, 7}, seqs)
}

func TestCommitsThatWereFlushedAreSkipped(t *testing.T) {
	l := newTestLogs(t)
	l.add(synced, 1, 3)
	l.add(synced, 5, 7)
	for flushedSeq, want := range map[uint64][]uint64{2: {3, 5, 7}, 4: {5, 7}, 6: {7}, 8: nil} {
		seqs, dropped, err := l.replay(flushedSeq)
		require.NoError(t, err)
		require.Empty(t, dropped)
		require.Equal(t, want, seqs, "flushed up to %d", flushedSeq)
	}
}

func TestATornTailIsDroppedAndReported(t *testing.T) {
	l := newTestLogs(t)
	log := l.add(unsynced, 1, 3, 5)
	l.damage(log, 2)
	seqs, dropped, err := l.replay(0)
	require.NoError(t, err)
	require.Equal(t, []uint64{1, 3}, seqs)
	require.Equal(t, []Tail{{File: log.path, Offset: log.ends[1]}}, dropped)
}

func TestALogThatContinuesFromATornTailIsReplayed(t *testing.T) {
	l := newTestLogs(t)
	torn := l.add(unsynced, 1, 3)
	l.damage(torn, 1)
	l.add(synced, 3, 5)
	seqs, dropped, err := l.replay(0)
	require.NoError(t, err)
	require.Equal(t, []uint64{1, 3, 5}, seqs)
	require.Equal(t, []Tail{{File: torn.path, Offset: torn.ends[0]}}, dropped)
}

func TestUnsyncedLogsAfterAHoleAreDroppedWhole(t *testing.T) {
	l := newTestLogs(t)
	l.add(unsynced, 1)
	second := l.add(unsynced, 5, 7)
	third := l.add(unsynced, 9)
	seqs, dropped, err := l.replay(0)
	require.NoError(t, err)
	require.Equal(t, []uint64{1}, seqs)
	require.Equal(t, []Tail{{File: second.path}, {File: third.path}}, dropped)
}

func TestAHoleBeforeASyncedLogIsDamage(t *testing.T) {
	l := newTestLogs(t)
	first := l.add(unsynced, 1)
	l.add(unsynced, 5)
	l.add(synced, 7)
	seqs, _, err := l.replay(0)
	require.Equal(t, []uint64{1}, seqs)
	require.Equal(t, "writes 3 to 4 are missing", requireCorruptAt(t, err, first.path, first.ends[0]))
}

func TestAHoleOfOneWriteAfterTheTablesIsDamage(t *testing.T) {
	l := newTestLogs(t)
	log := l.add(synced, 6)
	seqs, _, err := l.replay(4)
	require.Empty(t, seqs)
	require.Equal(t, "writes 5 to 5 are missing", requireCorruptAt(t, err, log.path, 0))
}

func TestDamageBeforeASyncedPointIsAnError(t *testing.T) {
	l := newTestLogs(t)
	log := l.add(synced, 1, 3, 5)
	l.add(unsynced, 7)
	l.damage(log, 1)
	seqs, _, err := l.replay(0)
	require.Equal(t, []uint64{1}, seqs)
	requireCorruptAt(t, err, log.path, log.ends[0])
}

func TestAnIntactFrameThatIsNoCommitIsDamage(t *testing.T) {
	good, _ := commitOf(1, 2, 20)
	for name, frame := range map[string]wal.Frame{
		"a batch that is cut short":  {Seq: 3, Data: good.Data[:len(good.Data)-1]},
		"too high a sequence number": {Seq: maxCommitSeq + 1, Data: good.Data},
	} {
		t.Run(name, func(t *testing.T) {
			l := newTestLogs(t)
			log := l.addFrames(unsynced, good, frame)
			_, _, err := l.replay(0)
			require.Equal(t, "malformed commit", requireCorruptAt(t, err, log.path, log.ends[0]))
		})
	}
}

func TestAMissingLogIsDamage(t *testing.T) {
	l := newTestLogs(t)
	l.files = []manifest.File{{Number: 1, ID: 1}}
	_, _, err := l.replay(0)
	require.ErrorIs(t, err, kv.ErrCorrupt)
}

func TestAnErrorFromTheCallerEndsTheReplay(t *testing.T) {
	l := newTestLogs(t)
	l.add(synced, 1, 3)
	l.add(synced, 5)
	stop, calls := errors.New("stop"), 0
	_, err := Logs(l.dir, l.files, 0, func(wal.Frame, *batch.Batch) error {
		calls++
		return stop
	})
	require.ErrorIs(t, err, stop)
	require.Equal(t, 1, calls)
}
