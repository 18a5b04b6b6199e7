package values

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/frame"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

const testNumber, testID = 7, 0x1234567890abcdef

var codecs = []frame.Codec{frame.S2, frame.Zstd, frame.None}

func write(t testing.TB, codec frame.Codec, values ...[]byte) (data []byte, pointers []Pointer) {
	var file bytes.Buffer
	var w Writer
	w.Reset(&file, testNumber, testID, codec)
	for _, value := range values {
		p, err := w.Add(value)
		require.NoError(t, err)
		pointers = append(pointers, p)
	}
	require.NoError(t, w.Finish())
	require.Equal(t, int64(file.Len()), w.Size())
	return file.Bytes(), pointers
}

func open(data []byte) *File {
	return &File{File: frame.File{Source: wire.Source{Name: "test.val", File: bytes.NewReader(data)}, ID: testID, Size: int64(len(data))}}
}

// stored returns p as it comes back from a table.
func stored(p Pointer) Pointer {
	return PointerOf(&kv.Entry{Kind: kv.ExpiringPointer, Value: p.Append(kv.AppendExpiry(nil, 1))})
}

func verify(t *testing.T, f *File) (damage []error) {
	require.NoError(t, f.Verify(t.Context(), func(err error) { damage = append(damage, err) }))
	return damage
}

// inMemory is a source that claims to be mapped, and counts its prefetches.
type inMemory struct {
	io.ReaderAt
	prefetches int
}

func (*inMemory) Mapped() bool            { return true }
func (m *inMemory) Prefetch(int64, int64) { m.prefetches++ }

// mapped returns f as a file that a Reader streams from.
func mapped(f *File) *File {
	m := &File{File: f.File}
	m.Source.File = &inMemory{ReaderAt: f.Source.File}
	return m
}

// readEveryWay returns the errors of Append, Check and Copy. It requires that Append gives
// the same from a mapped file.
func readEveryWay(t *testing.T, f *File, p Pointer) (value []byte, errs []error) {
	var r Reader
	var w Writer
	value, err := r.Append([]byte("dst"), f, p)
	require.Equal(t, "dst", string(value[:3]))
	require.True(t, err == nil || len(value) == 3, "an error comes with dst as it was")
	streamed, streamErr := r.Append([]byte("dst"), mapped(f), p)
	require.Equal(t, err, streamErr)
	require.True(t, bytes.Equal(value, streamed))
	w.Reset(io.Discard, 1, 1, frame.None)
	_, copyErr := w.Copy(f, p)
	return value[3:], []error{err, r.Check(f, p), copyErr}
}

func TestValueFileHasTheDocumentedLayout(t *testing.T) {
	data, pointers := write(t, frame.None, []byte("value"))
	documented := wire.Format{Magic: "varveVAL", Version: 1}
	covered := []byte("\x05\x00\x00\x00" + "\x12" + "value")
	want := documented.AppendHeader(nil, wire.Header{ID: testID, Fields: [2]uint64{testNumber, 0}})
	want = append(binary.LittleEndian.AppendUint32(want, wire.Checksum(wire.Place(testID, 40), covered)), covered...)
	require.Equal(t, documented.AppendHeader(want, wire.Header{ID: testID, Fields: [2]uint64{testNumber, 94}}), data)
	require.Equal(t, []byte{testNumber, 40, 14, 5}, pointers[0].Append(nil))
}

func TestValuesComeBackFromTheirFileAndFromACopy(t *testing.T) {
	for seed, codec := range codecs {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			random := rand.NewChaCha8([32]byte{byte(seed)})
			rng := rand.New(random)
			values := [][]byte{make([]byte, 40*chunkBytes)} // as small a share of its size as can be stored
			for _, size := range []int{1, MinBytes, chunkBytes - 1, chunkBytes, chunkBytes + 1, 9 * chunkBytes, rng.IntN(writeBytes)} {
				for _, noise := range []int{size, rng.IntN(size)} {
					values = append(values, make([]byte, size))
					_, _ = random.Read(values[len(values)-1][:noise])
				}
			}
			data, pointers := write(t, codec, values...)
			require.Equal(t, codec == frame.None, pointers[0].Stored > pointers[0].Size)

			var copied bytes.Buffer
			var w Writer
			w.Reset(&copied, testNumber+1, testID+1, frame.None)
			f, moved, size := open(data), make([]Pointer, len(values)), int64(OverheadBytes)
			for _, i := range rng.Perm(len(values)) {
				var err error
				moved[i], err = w.Copy(f, pointers[i])
				require.NoError(t, err)
				require.Equal(t, uint64(testNumber+1), moved[i].File)
				size += pointers[i].Stored
			}
			require.NoError(t, w.Finish())
			other := open(copied.Bytes())
			other.ID++

			for f, pointers := range map[*File][]Pointer{f: pointers, other: moved} {
				require.Equal(t, size, f.Size)
				require.Empty(t, verify(t, f))
				for i, p := range pointers {
					got, errs := readEveryWay(t, f, stored(p))
					require.NoError(t, errors.Join(errs...))
					require.True(t, bytes.Equal(values[i], got), "value %d", i)
				}
			}
		})
	}
}

func TestBadByteAnywhereIsFoundAndCostsOnlyItsValue(t *testing.T) {
	values := [][]byte{bytes.Repeat([]byte("a"), 100), []byte("raw"), bytes.Repeat([]byte("bc"), 50)}
	for _, codec := range codecs {
		good, pointers := write(t, codec, values...)
		for offset := range int64(len(good)) {
			bad := bytes.Clone(good)
			bad[offset] ^= 1 << (offset % 8)
			f := open(bad)
			require.Len(t, verify(t, f), 1, "offset %d", offset)
			id, number, err := Identify(f.Source, f.Size)
			require.NoError(t, err)
			require.Equal(t, []uint64{testID, testNumber}, []uint64{id, number})
			for i, p := range pointers {
				got, errs := readEveryWay(t, f, p)
				if offset < p.Offset || offset >= p.Offset+p.Stored {
					require.NoError(t, errors.Join(errs...))
					require.Equal(t, values[i], got)
					continue
				}
				for _, err := range errs {
					require.ErrorContains(t, err, fmt.Sprintf("test.val is damaged at offset %d:", p.Offset))
				}
			}
		}
	}
}

func TestCutOrForeignFileIsDamage(t *testing.T) {
	data, pointers := write(t, frame.None, []byte("value"))
	sibling := open(data)
	sibling.ID++
	files := []*File{sibling}
	for n := range pointers[0].Offset + pointers[0].Stored {
		cut := open(data[:n])
		cut.Size = int64(len(data)) // as the manifest has it
		files = append(files, cut, open(data[:n]))
	}
	for _, f := range files {
		require.NotEmpty(t, verify(t, f))
		_, errs := readEveryWay(t, f, pointers[0])
		for _, err := range errs {
			require.ErrorIs(t, err, kv.ErrCorrupt)
		}
	}
}

func TestPointerThatDisagreesWithItsFramesIsDamage(t *testing.T) {
	data, pointers := write(t, frame.S2, make([]byte, chunkBytes+100), make([]byte, 100))
	for _, by := range []Pointer{{Size: 1}, {Size: -1}, {Stored: 1}, {Stored: -1}, {Offset: 1}, {Stored: pointers[1].Stored}} {
		p := pointers[0]
		p.Offset, p.Stored, p.Size = p.Offset+by.Offset, p.Stored+by.Stored, p.Size+by.Size
		_, errs := readEveryWay(t, open(data), p)
		require.ErrorIs(t, errs[0], kv.ErrCorrupt, "%+v", by)
		require.ErrorIs(t, errs[1], kv.ErrCorrupt, "%+v", by)
	}
	require.Zero(t, stored(Pointer{File: 1, Stored: frame.HeaderBytes, Size: chunkBytes + 1}))
	require.Zero(t, stored(Pointer{File: 1, Stored: 1 << 40, Size: kv.MaxValueBytes + 1}))
	require.Zero(t, PointerOf(&kv.Entry{Kind: kv.Pointer, Value: []byte{1, 40, 14}}))
}

var errDisk = errors.New("disk fault")

type brokenDisk struct{}

func (brokenDisk) Write([]byte) (int, error)         { return 0, errDisk }
func (brokenDisk) ReadAt([]byte, int64) (int, error) { return 0, errDisk }

func TestNewerFormatDiskFaultAndCancellationAreNotDamage(t *testing.T) {
	data, pointers := write(t, frame.None, []byte("value"))
	newer := wire.Format{Magic: format.Magic, Version: format.Version + 1}.AppendHeader(nil, wire.Header{ID: testID})
	broken := open(data)
	require.NoError(t, new(Reader).Check(broken, pointers[0]))
	broken.File.File = brokenDisk{}
	noDamage := func(err error) { require.NoError(t, err) }
	for want, f := range map[error]*File{kv.ErrNewerFormat: open(append(newer, data[len(newer):]...)), errDisk: broken} {
		_, errs := readEveryWay(t, f, pointers[0])
		for _, err := range append(errs, f.Verify(t.Context(), noDamage)) {
			require.ErrorIs(t, err, want)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.ErrorIs(t, open(data).Verify(ctx, noDamage), context.Canceled)
}

func TestWriterReportsAFailedWrite(t *testing.T) {
	var w Writer
	w.Reset(brokenDisk{}, testNumber, testID, frame.None)
	require.ErrorIs(t, w.Finish(), errDisk)
	w.Reset(brokenDisk{}, testNumber, testID, frame.None)
	_, err := w.Add(make([]byte, writeBytes))
	require.ErrorIs(t, err, errDisk)
}

// FuzzRead mutates a pointer and a row of frames, and then repairs the checksums.
func FuzzRead(f *testing.F) {
	for _, codec := range codecs {
		size := map[bool]int{true: 20, false: chunkBytes + 100}[codec == frame.None]
		data, pointers := write(f, codec, make([]byte, size), []byte("raw"))
		f.Add(data[wire.HeaderBytes:len(data)-wire.FooterBytes], pointers[0].Append(nil))
	}
	f.Fuzz(func(t *testing.T, frames, pointer []byte) {
		head := format.AppendHeader(nil, wire.Header{ID: testID, Fields: [2]uint64{testNumber, 0}})
		data, end := slices.Concat(head, frames, head), int64(len(head)+len(frames))
		for offset, n := int64(len(head)), int64(0); offset+frame.HeaderBytes <= end; offset += n {
			if n, _, _ = frame.Header(data[offset:]); offset+n <= end {
				frame.Seal(data[offset:offset+n], wire.Place(testID, offset))
			}
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		p := PointerOf(&kv.Entry{Kind: kv.Pointer, Value: pointer})
		value, errs := readEveryWay(t, open(data), p)
		verify(t, open(data))
		runtime.ReadMemStats(&after)
		// A frame of a few bytes may rightly hold a whole chunk.
		require.Less(t, after.TotalAlloc-before.TotalAlloc, 8<<20+32<<10*uint64(len(frames)))
		for _, err := range errs {
			require.True(t, err == nil || errors.Is(err, kv.ErrCorrupt) || errors.Is(err, kv.ErrNewerFormat), err)
		}
		if errs[0] == nil {
			require.Len(t, value, int(p.Size))
			require.NoError(t, errors.Join(errs...))
		} else if p.Stored > 0 { // no table points to an empty value
			require.Error(t, errs[1], "Check passes a value that cannot be read")
		}
	})
}
