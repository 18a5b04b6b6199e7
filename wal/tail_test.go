package wal

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
)

// fillTo appends frames of one time until the log has the given size.
func (l *testLog) fillTo(size int64) {
	for l.Size() < size {
		require.NoError(l.t, l.Append(Frame{Seq: 101, Data: make([]byte, 8000)}))
	}
}

// callsOf returns the kinds of the writes that one frame of the given time takes.
func (l *testLog) callsOf(time int64) (kinds []string) {
	l.fs.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) { kinds = append(kinds, op.Kind) }})
	defer l.fs.SetHooks(simfs.Hooks{})
	require.NoError(l.t, l.Append(Frame{Seq: 101, Time: time, Data: []byte("x")}))
	return kinds
}

func TestOnlyABurstIsWrittenThroughAMapping(t *testing.T) {
	plain, mapped := []string{"write"}, []string{"mapwrite"}
	l := newLog(t, false)
	require.Equal(t, plain, l.callsOf(0), "a young log")
	l.fillTo(plainBytes + 1)
	require.Equal(t, mapped, l.callsOf(0))
	require.Equal(t, plain, l.callsOf(1), "the first frame of a millisecond")
	require.Equal(t, mapped, l.callsOf(1))
	require.NoError(t, l.Sync())
	require.NoError(t, l.Mark())
	require.Equal(t, plain, l.callsOf(1), "a frame soon after a sync")
}

func TestALogThatIsOftenSyncedPreparesFewPagesForSmallFrames(t *testing.T) {
	l := newLog(t, true)
	require.NoError(t, l.Append(Frame{Seq: 101, Data: make([]byte, 4*maxStepBytes)}))
	l.add(make([]byte, 100))
	require.Less(t, int64(len(l.fs.Files()[testPath])), l.Size()+128<<10)
}

func TestAPanicInTheFileReachesTheCallerAndCountsAsAFailure(t *testing.T) {
	panicAt := func(l *testLog, kind string) {
		l.fs.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind == kind {
				panic(errDisk)
			}
		}})
	}
	l := newLog(t, false)
	l.add([]byte("first"))
	panicAt(l, "sync")
	require.PanicsWithError(t, errDisk.Error(), func() { _ = l.Sync() })
	require.ErrorIs(t, l.Sync(), errInterrupted)

	// Huge pages are prepared by another goroutine.
	l = newLog(t, false)
	l.fillTo(hugeBytes + 1)
	panicAt(l, "allocate")
	require.PanicsWithError(t, errDisk.Error(), func() { l.fillTo(4 * hugeBytes) })
	require.ErrorIs(t, l.Mark(), errInterrupted)
	require.NoError(t, l.Close())
}
