package offheap

import (
	"bytes"
	"encoding/binary"
	"math"
	"os"
	"runtime"
	"strconv"
	"testing"
	"time"
	"unsafe"

	"github.com/stretchr/testify/require"
)

// The tests here free every region that they make, and none is parallel, so each can
// expect ReservedBytes to change by its own regions alone.

var regionSizes = []int64{1, 4095, 4096, 4097, HugePageBytes - 1, HugePageBytes, HugePageBytes + 1, 3 * HugePageBytes}

func newRegion(t *testing.T, size int64) *Region {
	t.Helper()
	r, err := New(size)
	require.NoError(t, err)
	t.Cleanup(r.Free)
	return r
}

func fill(b []byte, value byte) { copy(b, bytes.Repeat([]byte{value}, len(b))) }

func requireAll(t *testing.T, b []byte, value byte) {
	t.Helper()
	require.Equal(t, len(b), bytes.Count(b, []byte{value}), "bytes that are %#x", value)
}

func TestANewRegionIsZeroedEvenAfterADirtyOneIsFreed(t *testing.T) {
	for _, size := range regionSizes {
		for range 2 {
			r := newRegion(t, size)
			require.Len(t, r.Bytes, int(size))
			requireAll(t, r.Bytes, 0)
			fill(r.Bytes, 0xff)
			r.Free()
		}
	}
}

func TestRegionsAreWritableToTheEndAndIndependent(t *testing.T) {
	var regions []*Region
	for i, size := range regionSizes {
		r := newRegion(t, size)
		fill(r.Bytes, byte(i+1))
		regions = append(regions, r)
	}
	// Each region must also survive the freeing of its neighbours.
	for i, r := range regions {
		requireAll(t, r.Bytes, byte(i+1))
		r.Free()
	}
}

func TestRegionsAreAligned(t *testing.T) {
	for _, size := range regionSizes {
		alignment := uintptr(os.Getpagesize())
		switch {
		case regionsAreOnTheHeap:
			alignment = 8 // Atomic operations need no more.
		case size%HugePageBytes == 0 && runtime.GOOS != "windows":
			alignment = HugePageBytes
		}
		address := uintptr(unsafe.Pointer(&newRegion(t, size).Bytes[0]))
		require.Zero(t, address%alignment, "a region of %d bytes", size)
	}
}

func TestSizesThatCannotBeAddressedAreRefused(t *testing.T) {
	sizes := []int64{0, -1, math.MinInt64}
	if strconv.IntSize == 32 {
		sizes = append(sizes, 1<<31, 1<<32+4096)
	}
	before := ReservedBytes()
	for _, size := range sizes {
		r, err := New(size)
		require.ErrorContains(t, err, "cannot address", "%d bytes", size)
		require.Nil(t, r)
	}
	require.Equal(t, before, ReservedBytes())
}

func TestASizeThatTheSystemRefusesIsAnError(t *testing.T) {
	if regionsAreOnTheHeap || strconv.IntSize == 32 {
		t.Skip("the heap would panic, and a 32-bit process may be given any size that it can address")
	}
	before := ReservedBytes()
	_, err := New(1 << 62)
	require.ErrorContains(t, err, "allocating")
	require.Equal(t, before, ReservedBytes())
}

func TestFreeLowersTheReservedBytesOnceHoweverOftenItIsCalled(t *testing.T) {
	before := ReservedBytes()
	for _, size := range regionSizes {
		r := newRegion(t, size)
		require.Equal(t, before+size, ReservedBytes())
		for range 2 {
			r.Free()
			require.Nil(t, r.Bytes)
			require.Equal(t, before, ReservedBytes())
		}
	}
}

// collectUntil runs the garbage collector until done is true. Cleanups run in the
// background, so one cycle may not be enough.
func collectUntil(t *testing.T, done func() bool) {
	t.Helper()
	require.Eventually(t, func() bool {
		runtime.GC()
		return done()
	}, time.Minute, time.Millisecond)
}

func TestOnlyAnUnreachableRegionIsCollected(t *testing.T) {
	kept := newRegion(t, 4096)
	fill(kept.Bytes, 7)
	before := ReservedBytes()
	dropped, err := New(HugePageBytes)
	require.NoError(t, err)
	require.Equal(t, before+HugePageBytes, ReservedBytes())
	runtime.KeepAlive(dropped)

	collectUntil(t, func() bool { return ReservedBytes() == before })
	requireAll(t, kept.Bytes, 7)
}

func TestAFreedRegionIsNotFreedAgainWhenItIsCollected(t *testing.T) {
	before := ReservedBytes()
	// Cleanups run in no fixed order, so a second round gives any of the first time to run.
	for range 2 {
		r, err := New(4096)
		require.NoError(t, err)
		collected := make(chan struct{}, 1)
		runtime.AddCleanup(r, func(c chan struct{}) { c <- struct{}{} }, collected)
		r.Free()
		collectUntil(t, func() bool { return len(collected) > 0 })
	}
	require.Equal(t, before, ReservedBytes())
}

func TestSliceViewsTheWholeValuesInPlace(t *testing.T) {
	b := newRegion(t, 3*8+7).Bytes
	words := Slice[uint64](b)
	require.Len(t, words, 3)
	require.Equal(t, 3, cap(words))
	words[2] = 0x0102030405060708
	require.Equal(t, words[2], binary.NativeEndian.Uint64(b[16:]))
	requireAll(t, b[:16], 0)
	requireAll(t, b[24:], 0)

	require.Empty(t, Slice[uint64](b[:7]))
	require.Empty(t, Slice[uint64](nil))
}

func TestUint32IsTheWordAtAnOffset(t *testing.T) {
	b := newRegion(t, 12).Bytes
	Uint32(b, 4).Store(0x01020304)
	require.Equal(t, uint32(0x01020304), binary.NativeEndian.Uint32(b[4:]))
	requireAll(t, b[:4], 0)
	requireAll(t, b[8:], 0)

	binary.NativeEndian.PutUint32(b[8:], 99)
	require.Equal(t, uint32(99), Uint32(b, 8).Load())
	require.Panics(t, func() { Uint32(b, len(b)) })
}

func TestHintsLeaveTheContentsAlone(t *testing.T) {
	for name, hint := range map[string]func([]byte){"Dense": Dense, "Collapse": Collapse, "sparse": sparse} {
		t.Run(name, func(t *testing.T) {
			b := newRegion(t, 2*HugePageBytes).Bytes
			written, untouched := b[:HugePageBytes/2], b[HugePageBytes/2:]
			fill(written, 7)
			// The system refuses a part that is not aligned, and that must be harmless too.
			for _, part := range [][]byte{nil, b[:0], b[1:100], b[:os.Getpagesize()], b} {
				hint(part)
			}
			requireAll(t, written, 7)
			requireAll(t, untouched, 0)
			fill(b, 9)
			requireAll(t, b, 9)
		})
	}
}

func TestPrefetchChangesNothingAndNeverFaults(t *testing.T) {
	b := newRegion(t, 4096).Bytes
	fill(b, 7)
	Prefetch(&b[0])
	Prefetch(&b[len(b)-1])
	Prefetch(nil)
	requireAll(t, b, 7)
}
