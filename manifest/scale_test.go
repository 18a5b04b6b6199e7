package manifest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/base/offheap"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

// memoryFile is an io.WriterAt. If failAt is positive, the write of that number fails.
type memoryFile struct {
	data           []byte
	writes, failAt int
}

var errInjected = errors.New("injected")

func (f *memoryFile) WriteAt(p []byte, offset int64) (int, error) {
	f.writes++
	if f.writes == f.failAt {
		return 0, errInjected
	}
	if missing := int(offset) + len(p) - len(f.data); missing > 0 {
		f.data = append(f.data, make([]byte, missing)...)
	}
	return copy(f.data[offset:], p), nil
}

type discardFile struct{ writtenBytes int64 }

func (f *discardFile) WriteAt(p []byte, _ int64) (int, error) {
	f.writtenBytes += int64(len(p))
	return len(p), nil
}

// largeVersion has a last level of 50 MB tables, with keys of at least 8 bytes.
// Its file numbers are shuffled, as many compactions leave them.
func largeVersion(tables, keyBytes, valueFiles int) *Version {
	rng := rand.New(rand.NewPCG(1, 2))
	paddedKey := func(i int) []byte { return binary.BigEndian.AppendUint64(make([]byte, keyBytes-8), uint64(i)) }
	v := &Version{NextNumber: uint64(50*tables + valueFiles)}
	for i, n := range rng.Perm(tables) {
		t := &Table{
			File: File{Number: uint64(50 * n), ID: rng.Uint64() | 1, Size: 50e6},
			Properties: kv.Properties{
				Smallest: paddedKey(2 * i), Largest: paddedKey(2*i + 1),
				MinSeq: 1e9, MaxSeq: 9e9, Entries: 500_000, Keys: 500_000, RawBytes: 90e6,
			},
		}
		if valueFiles > 0 {
			t.LargestValue = 4096
			t.Values = []ValueFile{{file(uint64(50*tables + rng.IntN(valueFiles))), 1e6}}
		}
		v.Deeper[Levels-1] = append(v.Deeper[Levels-1], t)
	}
	return v
}

// compactionEdit replaces two tables in the middle of a largeVersion with one.
func compactionEdit(v *Version) Edit {
	run := v.Deeper[Levels-1]
	first, second := run[len(run)/2], run[len(run)/2+1]
	merged := *first
	merged.File, merged.Largest = file(v.NextNumber), second.Largest
	return Edit{Remove: []uint64{first.Number, second.Number}, Level: Levels - 1, Tables: []*Table{&merged}}
}

func applyAndWrite(tb testing.TB, v *Version, e Edit) {
	next, err := v.Apply(e)
	require.NoError(tb, err)
	require.NoError(tb, next.Write(new(discardFile)))
}

func TestWriteAndEncodeGiveTheSameRecord(t *testing.T) {
	for name, v := range map[string]*Version{
		"empty":       new(Version),
		"every field": sample(),
		"many tables": largeVersion(5000, 16, 300),
		"keys of 70":  largeVersion(10, 70, 0), // A length of 128 or more takes a second byte.
		"long keys":   largeVersion(9, kv.MaxKeyBytes, 2),
	} {
		var f memoryFile
		require.NoError(t, v.Write(&f), name)
		require.True(t, bytes.Equal(recordOf(v), f.data[wire.HeaderBytes:]), name)
		requireSameVersion(t, v, mustRead(t, f.data))
	}
}

func TestWriteReportsTheFailureOfAnyWrite(t *testing.T) {
	v := largeVersion(5000, 16, 0)
	var whole memoryFile
	require.NoError(t, v.Write(&whole))
	require.Greater(t, whole.writes, 3)
	for failAt := 1; failAt <= whole.writes; failAt++ {
		f := memoryFile{failAt: failAt}
		require.ErrorIs(t, v.Write(&f), errInjected)
		_, err := read(f.data)
		require.ErrorIs(t, err, kv.ErrCorrupt)
	}
}

func TestWriteTakesAManifestUpToTheLimitAndNoLarger(t *testing.T) {
	for _, v := range []*Version{sample(), largeVersion(5000, 16, 10), largeVersion(5, 60<<10, 0)} {
		size := int64(len(v.Encode()))
		require.NoError(t, v.write(new(discardFile), size))
		require.ErrorContains(t, v.write(new(discardFile), size-1), "would pass the limit")
	}
}

func TestManifestOverAGibibyteIsRefusedWithNothingWritten(t *testing.T) {
	long := table(1, 1, 2)
	long.Smallest = make([]byte, kv.MaxKeyBytes)
	long.Largest = long.Smallest
	v := &Version{Level0: slices.Repeat([]*Table{long}, maxBytes/(2*kv.MaxKeyBytes)+1)}
	var f discardFile
	require.ErrorContains(t, v.Write(&f), "would pass the limit of 1073741824 bytes")
	require.Zero(t, f.writtenBytes)
}

func TestEditOfManyTablesAllocatesNothingForEachOfThem(t *testing.T) {
	v := largeVersion(20_000, 16, 1000)
	e := compactionEdit(v)
	require.Less(t, testing.AllocsPerRun(2, func() { applyAndWrite(t, v, e) }), 300.0)
}

func TestEditWithLongKeysNeedsNoBufferForTheWholeManifest(t *testing.T) {
	v := largeVersion(64, 60<<10, 0) // The manifest has 7.5 MiB.
	e := compactionEdit(v)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	applyAndWrite(t, v, e)
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(768<<10))
}

func TestReadOfALargeManifestLeavesNoGarbageAndKeepsNoBuffer(t *testing.T) {
	want := largeVersion(64, 60<<10, 3)
	data := want.Encode()
	reserved := offheap.ReservedBytes()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	got, err := read(data)
	runtime.ReadMemStats(&after)
	require.NoError(t, err)
	require.Equal(t, reserved, offheap.ReservedBytes())
	require.True(t, bytes.Equal(recordOf(want), recordOf(got)))
	if offHeap() {
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(len(data))*3/2, "the keys are copied once")
	}

	data[len(data)/2] ^= 1
	_, err = read(data)
	require.ErrorIs(t, err, kv.ErrCorrupt)
	require.Equal(t, reserved, offheap.ReservedBytes())
}

// offHeap reports whether regions lie outside the Go heap, which depends on the build.
func offHeap() bool {
	const size = 4 << 20
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	region, err := offheap.New(size)
	if err != nil {
		return false
	}
	defer region.Free()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc-before.TotalAlloc < size
}

func TestAddedTablesTakeTheirPlacesInAnyOrder(t *testing.T) {
	all := largeVersion(200, 8, 0)
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		v, e := &Version{NextNumber: all.NextNumber}, Edit{Level: Levels - 1}
		for _, t := range all.Deeper[e.Level] {
			if rng.Uint64N(20) <= seed {
				e.Tables = append(e.Tables, t)
			} else {
				v.Deeper[e.Level] = append(v.Deeper[e.Level], t)
			}
		}
		rng.Shuffle(len(e.Tables), func(i, j int) { e.Tables[i], e.Tables[j] = e.Tables[j], e.Tables[i] })
		next, err := v.Apply(e)
		require.NoError(t, err, "seed %d", seed)
		require.True(t, slices.Equal(all.Deeper[e.Level], next.Deeper[e.Level]), "seed %d", seed)
	}
}

func TestTablesThatDoNotOverlapMakeOneRunInAnyOrder(t *testing.T) {
	want := largeVersion(500, 8, 0).Deeper[Levels-1]
	tables := slices.Clone(want)
	require.Equal(t, []Run{want}, Stack(tables))
	slices.Reverse(tables)
	require.Equal(t, []Run{want}, Stack(tables))
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(tables), func(i, j int) { tables[i], tables[j] = tables[j], tables[i] })
	require.Equal(t, []Run{want}, Stack(tables))
}

// BenchmarkEdit applies, checks and encodes one edit of a store of 1 TB.
func BenchmarkEdit(b *testing.B) {
	for _, valueFiles := range []int{0, 1000} {
		b.Run(fmt.Sprint("valueFiles=", valueFiles), func(b *testing.B) {
			v := largeVersion(20_000, 16, valueFiles)
			// The keys of a real store lie all over the heap.
			heap := make([]byte, 64<<20)
			for i, place := range rand.Perm(20_000) {
				t, keys := v.Deeper[Levels-1][i], heap[place*3200:]
				t.Smallest = append(keys[:0], t.Smallest...)
				t.Largest = append(keys[1600:1600], t.Largest...)
			}
			e := compactionEdit(v)
			b.ReportAllocs()
			for b.Loop() {
				applyAndWrite(b, v, e)
			}
		})
	}
}
