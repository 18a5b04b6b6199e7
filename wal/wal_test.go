package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const testID = 0x1234567890abcdef

var (
	testPath = filepath.FromSlash("/test.log")
	errDisk  = errors.New("disk fault")
)

// A testLog is a Writer, its disk, and the frames that it has accepted.
type testLog struct {
	*Writer
	t      testing.TB
	fs     *simfs.FS
	frames []Frame
}

func newLog(t testing.TB, oftenSynced bool) *testLog {
	fs := simfs.New()
	file, err := fs.Create(testPath)
	require.NoError(t, err)
	require.NoError(t, fs.SyncDir(filepath.Dir(testPath)))
	w, err := Create(file, Options{ID: testID, Seq: 100, Time: 5000, OftenSynced: oftenSynced})
	require.NoError(t, err)
	return &testLog{Writer: w, t: t, fs: fs, frames: []Frame{}}
}

// add appends a frame. The clock runs backwards, to below the header's time.
func (l *testLog) add(data []byte) {
	n := len(l.frames)
	f := Frame{Seq: 101 + uint64(n), Time: 5001 - int64(n), Data: data, Offset: l.Size()}
	require.NoError(l.t, l.Append(f))
	l.frames = append(l.frames, f)
}

// bytes returns the log without the space prepared after it.
func (l *testLog) bytes() []byte { return bytes.Clone(l.fs.Files()[testPath][:l.Size()]) }

// fail makes the calls of the given kinds return err.
func (l *testLog) fail(err error, kinds ...string) {
	l.fs.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
		if slices.Contains(kinds, op.Kind) {
			return err
		}
		return nil
	}})
}

// before returns the frames that end at or before offset.
func (l *testLog) before(offset int) []Frame {
	n := 0
	for n < len(l.frames) && l.frames[n].Offset <= int64(offset) {
		n++
	}
	return l.frames[:n-1]
}

func replay(data []byte, length int64) ([]Frame, Summary, error) {
	frames := []Frame{}
	log := Log{File: bytes.NewReader(data), Size: int64(len(data)), Name: testPath, ID: testID, Length: length}
	s, err := Replay(log, func(f Frame) error {
		f.Data = bytes.Clone(f.Data)
		frames = append(frames, f)
		return nil
	})
	return frames, s, err
}

func flipped(data []byte, offset int) []byte {
	data = bytes.Clone(data)
	data[offset] ^= 1 << (offset % 8)
	return data
}

func requireDamageAt(t *testing.T, offset int64, err error) {
	t.Helper()
	var damage *kv.CorruptError
	require.ErrorAs(t, err, &damage)
	require.Equal(t, testPath, damage.File)
	require.Equal(t, offset, damage.Offset)
}

func TestLogHasTheDocumentedLayout(t *testing.T) {
	l := newLog(t, false)
	l.add([]byte("abc"))
	require.NoError(t, l.Sync())
	require.NoError(t, l.Mark())

	want := wire.Format{Magic: "varveLOG", Version: 2}.AppendHeader(nil, wire.Header{ID: testID, Fields: [2]uint64{100, 5000}})
	for _, rest := range []string{"\x03\x01\x01\x00abc", "\x00\x00\x00\x35"} {
		place := wire.Place(testID, int64(len(want)))
		covered := append(binary.LittleEndian.AppendUint16(nil, uint16(place>>48)|1), rest...)
		want = append(binary.LittleEndian.AppendUint32(want, wire.Checksum(place, covered)), covered...)
	}
	require.Equal(t, want, l.bytes())
}

func TestKillLosesNothingAndPowerCutNothingSynced(t *testing.T) {
	sizes := []int{1, 10, 100, 100, 1000, 5000, directBytes - 12, directBytes, maxStagingBytes, maxStagingBytes + 1}
	// A file system that refuses one of these costs speed, and nothing else.
	refused := []string{"", "allocate", "map", "mapwrite"}
	for seed := range uint64(16) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			l := newLog(t, seed%3 == 2)
			l.fail(errors.ErrUnsupported, refused[seed%4])
			synced := 0
			for step := range 24 {
				l.add(bytes.Repeat([]byte{byte(rng.IntN(3))}, sizes[rng.IntN(1+rng.IntN(len(sizes)+2))%len(sizes)]))
				require.True(t, l.unsynced())
				if rng.IntN(4) == 0 {
					require.NoError(t, l.Sync())
					if synced = len(l.frames); rng.IntN(2) == 0 {
						require.NoError(t, l.Mark())
					}
					require.False(t, l.unsynced())
				}
				if step%3 == 0 {
					got, _, err := replay(l.fs.PowerCut(rng).Files()[testPath], 0)
					require.NoError(t, err)
					require.GreaterOrEqual(t, len(got), synced)
					require.Equal(t, l.frames[:len(got)], got)
				}
			}
			l.add(make([]byte, sizes[len(sizes)-1-int(seed%2)]))
			got, s, err := replay(l.fs.Kill().Files()[testPath], 0)
			require.NoError(t, err)
			require.Equal(t, l.frames, got)
			require.Equal(t, Summary{ID: testID, End: l.Size(), Synced: synced > 0, LastSeq: got[len(got)-1].Seq}, s)
			require.NoError(t, l.Close())
			require.Zero(t, l.fs.Handles())
			require.Empty(t, l.fs.Misuse())
		})
	}
}

func TestBadByteIsDamageOnlyWhereSomethingShowsASync(t *testing.T) {
	l := newLog(t, true)
	l.add([]byte("first"))
	l.add(make([]byte, 20))
	require.NoError(t, l.Sync())
	synced := int(l.Size())
	l.add([]byte("third"))
	l.add([]byte("fourth"))
	unmarked := l.bytes()
	require.NoError(t, l.Sync())
	require.NoError(t, l.Mark())
	marked := l.bytes()

	for offset := wire.HeaderBytes; offset < len(unmarked); offset++ {
		want := l.before(offset)
		start := l.frames[len(want)].Offset

		got, s, err := replay(flipped(unmarked, offset), 0)
		require.Equal(t, want, got)
		if offset < synced {
			requireDamageAt(t, start, err)
		} else {
			require.NoError(t, err)
			lastIntact := uint64(104 - len(want)%2)
			require.Equal(t, Summary{ID: testID, End: start, Torn: true, Synced: true, LastSeq: lastIntact}, s)
		}
		_, _, err = replay(flipped(marked, offset), 0)
		requireDamageAt(t, start, err)
		_, _, err = replay(flipped(unmarked, offset), int64(len(unmarked)))
		requireDamageAt(t, start, err)
	}
}

func TestCutLogIsTornUnlessItsLengthIsKnown(t *testing.T) {
	l := newLog(t, false)
	for _, data := range []string{"a", "bb", "ccc"} {
		l.add([]byte(data))
	}
	data := l.bytes()
	for n := wire.HeaderBytes; n < len(data); n++ {
		for _, padding := range []int{0, 100} {
			cut := append(data[:n:n], make([]byte, padding)...)
			got, s, err := replay(cut, 0)
			require.NoError(t, err)
			require.Equal(t, l.before(n), got)
			require.Equal(t, l.frames[len(got)].Offset, s.End)
			require.Equal(t, int64(n) > s.End, s.Torn)
			_, _, err = replay(cut, l.Size())
			requireDamageAt(t, s.End, err)
		}
	}
	_, s, err := replay(append(data, "beyond the length"...), l.Size())
	require.NoError(t, err)
	require.False(t, s.Torn)
}

func TestProofOfASyncIsFoundBeyondAHoleOfZeros(t *testing.T) {
	const windowBytes = 256 << 10
	for size := windowBytes - 40; size < windowBytes; size++ {
		l := newLog(t, false)
		l.add(make([]byte, size))
		require.NoError(t, l.Sync())
		hole := l.Size()
		require.NoError(t, l.Mark())
		data := l.bytes()
		clear(data[wire.HeaderBytes:hole])
		_, _, err := replay(data, 0)
		requireDamageAt(t, wire.HeaderBytes, err)
	}
}

func TestFramesFromAnotherPlaceAreNeitherCommitsNorProof(t *testing.T) {
	l := newLog(t, false)
	l.add([]byte("first"))
	require.NoError(t, l.Sync())
	require.NoError(t, l.Mark())
	frames := l.bytes()[wire.HeaderBytes:]

	shifted := slices.Concat(l.bytes()[:wire.HeaderBytes], []byte{1}, frames)
	recycled := append(format.AppendHeader(nil, wire.Header{ID: testID + 1}), frames...)
	for _, data := range [][]byte{shifted, recycled} {
		s, err := Replay(Log{File: bytes.NewReader(data), Size: int64(len(data))}, func(Frame) error { return errDisk })
		require.NoError(t, err)
		require.Equal(t, Summary{ID: s.ID, End: wire.HeaderBytes, Torn: true}, s)
	}
	_, _, err := replay(recycled, 0)
	requireDamageAt(t, 0, err)
}

func TestNewerLogIsNotReplayed(t *testing.T) {
	newer := wire.Format{Magic: format.Magic, Version: format.Version + 1}
	_, _, err := replay(newer.AppendHeader(nil, wire.Header{ID: testID}), 0)
	require.ErrorIs(t, err, kv.ErrNewerFormat)
}

func TestReplayStopsAtAFailedReadOrCallback(t *testing.T) {
	l := newLog(t, false)
	l.add([]byte("first"))
	l.add([]byte("second"))
	file, err := l.fs.Open(testPath)
	require.NoError(t, err)
	calls := 0
	refuse := func(Frame) error { calls++; return io.ErrClosedPipe }
	_, err = Replay(Log{File: file, Size: l.Size()}, refuse)
	require.ErrorIs(t, err, io.ErrClosedPipe)

	l.fs.SetHooks(simfs.Hooks{Fail: failAfter(1)}) // the header is read
	_, err = Replay(Log{File: file, Size: l.Size()}, refuse)
	require.ErrorIs(t, err, errDisk)
	require.Equal(t, 1, calls)
}

// failAfter fails the one call that follows the first n.
func failAfter(n int) func(simfs.Op) error {
	return func(simfs.Op) error {
		if n--; n == -1 {
			return errDisk
		}
		return nil
	}
}

func TestFailedCreateClosesTheFile(t *testing.T) {
	for calls := range 2 {
		fs := simfs.New()
		file, err := fs.Create(testPath)
		require.NoError(t, err)
		fs.SetHooks(simfs.Hooks{Fail: failAfter(calls)})
		_, err = Create(file, Options{ID: testID})
		require.ErrorIs(t, err, errDisk)
		require.Zero(t, fs.Handles())
	}
}

func TestFailedSyncIsNeverRetriedNorRecorded(t *testing.T) {
	l := newLog(t, true)
	l.add([]byte("lost"))
	l.fail(errDisk, "sync")
	require.ErrorIs(t, l.Sync(), errDisk)

	l.fail(io.ErrClosedPipe, "sync")
	l.add([]byte("later"))
	require.ErrorIs(t, l.Sync(), errDisk)
	require.True(t, l.unsynced())
	_, s, err := replay(l.bytes(), 0)
	require.NoError(t, err)
	require.False(t, s.Synced)
}

func TestNothingIsAppendedAfterAFailedWrite(t *testing.T) {
	l := newLog(t, true)
	require.Error(t, l.Append(Frame{Seq: 101}), "an empty frame would be taken for a mark")
	l.add([]byte("kept"))
	size, next := l.Size(), Frame{Seq: 102, Data: bytes.Repeat([]byte("x"), 100)}
	l.fail(io.ErrShortWrite, "write")
	require.Error(t, l.Append(next))

	l.fail(nil)
	require.Error(t, l.Append(next))
	require.Error(t, l.Mark())
	require.Equal(t, size, l.Size())
	require.NoError(t, l.Sync())
	got, s, err := replay(l.fs.Files()[testPath], 0)
	require.NoError(t, err)
	require.Equal(t, l.frames, got)
	require.True(t, s.Torn)
}

func TestSyncDoesNotVouchForAFrameAppendedWhileItRuns(t *testing.T) {
	l := newLog(t, true)
	l.add([]byte("before"))
	entered, resume := make(chan struct{}), make(chan struct{})
	l.fs.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if op.Kind == "sync" {
			close(entered)
			<-resume
		}
	}})
	var syncer sync.WaitGroup
	var err error
	syncer.Go(func() { err = l.Sync() })
	<-entered
	l.add([]byte("during"))
	close(resume)
	syncer.Wait()
	require.NoError(t, err)
	require.True(t, l.unsynced())
}
