package vfs

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"unsafe"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

func TestTheFirstReadOfAMappedStretchBringsAllOfItIn(t *testing.T) {
	const size = 3*MapAlignment + 100
	f, err := Disk().Create(filepath.Join(t.TempDir(), "file"))
	require.NoError(t, err)
	defer func() { _ = f.Close() }()
	_, err = f.WriteAt(make([]byte, size), 0)
	require.NoError(t, err)
	require.NoError(t, f.Sync())
	mapping, err := f.Map(0, size, false)
	require.NoError(t, err)
	defer func() { _ = mapping.Close() }()

	// With nothing cached and no read-ahead, a fault would bring in only its own page.
	m := mapping.(*diskMapping)
	m.DropCache()
	require.NoError(t, unix.Madvise(m.data, unix.MADV_RANDOM))
	if unix.Madvise(m.data[:1], unix.MADV_POPULATE_READ) != nil || !allResident(t, m.data[:1]) {
		t.Skip("this kernel or emulator does not populate mappings")
	}
	for _, offset := range []int64{2*MapAlignment - 1, size - 2} {
		_, err = m.ReadAt(make([]byte, 2), offset)
		require.NoError(t, err)
	}
	require.True(t, allResident(t, m.data[MapAlignment:]))
}

func allResident(t *testing.T, data []byte) bool {
	pages := make([]byte, (len(data)-1)/os.Getpagesize()+1)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), uintptr(unsafe.Pointer(&pages[0])))
	require.Zero(t, errno)
	return !slices.Contains(pages, 0)
}
