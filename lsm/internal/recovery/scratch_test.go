package recovery

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/vfs"
)

func newScratch(t *testing.T) *Scratch {
	s := &Scratch{FS: vfs.Memory()}
	t.Cleanup(s.Close)
	return s
}

func createWith(t *testing.T, fsys vfs.FS, name string, data []byte) {
	f, err := fsys.Create(name)
	require.NoError(t, err)
	_, err = f.WriteAt(data, 0)
	require.NoError(t, err)
	require.NoError(t, f.Close())
}

func contentsOf(t *testing.T, fsys vfs.FS, name string) []byte {
	f, err := fsys.Open(name)
	require.NoError(t, err)
	size, err := f.Size()
	require.NoError(t, err)
	data, err := io.ReadAll(io.NewSectionReader(f, 0, size))
	require.NoError(t, err)
	require.NoError(t, f.Close())
	return data
}

// tempContents returns the bytes that s has put on the disk.
func tempContents(t *testing.T, s *Scratch) []byte {
	data, err := io.ReadAll(io.NewSectionReader(s.temp, 0, s.end))
	require.NoError(t, err)
	return data
}

func TestScratchFilesThatGrowTogetherReadBackAtAnyOffset(t *testing.T) {
	s := newScratch(t)
	source := rand.NewChaCha8([32]byte{})
	rng := rand.New(source)
	var files [3]vfs.File
	var want [3][]byte
	for i, name := range []string{"a", "b", "c"} {
		var err error
		files[i], err = s.Create(name)
		require.NoError(t, err)
	}
	for n := range 30 {
		i := n % len(files)
		piece := make([]byte, 1+rng.IntN(2*extentBytes))
		_, _ = source.Read(piece) // It never fails.
		_, err := files[i].WriteAt(piece, int64(len(want[i])))
		require.NoError(t, err)
		want[i] = append(want[i], piece...)
	}
	for n := range 300 {
		i := n % len(files)
		offset := rng.IntN(len(want[i]))
		got := make([]byte, 1+rng.IntN(3*extentBytes))
		read, err := files[i].ReadAt(got, int64(offset))
		if rest := len(want[i]) - offset; len(got) > rest {
			require.ErrorIs(t, err, io.EOF)
			require.Equal(t, rest, read)
		} else {
			require.NoError(t, err)
			require.Len(t, got, read)
		}
		require.True(t, bytes.Equal(want[i][offset:][:read], got[:read]), "file %d at %d", i, offset)
	}
}

func TestAScratchNeverChangesTheStore(t *testing.T) {
	s := newScratch(t)
	store := s.FS
	createWith(t, store, "stored", []byte("old"))
	createWith(t, s, "spilled", []byte("new"))
	require.Equal(t, "old", string(contentsOf(t, s, "stored")))
	require.Equal(t, "new", string(contentsOf(t, s, "spilled")))

	_, err := s.Create("spilled")
	require.ErrorIs(t, err, fs.ErrExist)
	require.ErrorIs(t, s.Link("spilled", "linked"), errors.ErrUnsupported)
	require.ErrorIs(t, s.Remove("stored"), fs.ErrNotExist)
	names, err := store.List(".")
	require.NoError(t, err)
	require.Equal(t, []string{"stored"}, names)
}

func TestScratchFilesAreEncryptedEachWithItsOwnKeyStream(t *testing.T) {
	s := newScratch(t)
	secret := []byte("a value that must stay off the disk")
	createWith(t, s, "a", secret)
	createWith(t, s, "b", secret)
	onDisk := tempContents(t, s)
	require.False(t, bytes.Contains(onDisk, secret))
	require.NotEqual(t, onDisk[:len(secret)], onDisk[extentBytes:][:len(secret)])
}

func TestTheSpaceOfARemovedScratchFileIsUsedAgain(t *testing.T) {
	s := newScratch(t)
	for round := range byte(5) {
		data := bytes.Repeat([]byte{round}, 3*extentBytes)
		createWith(t, s, "a", data)
		require.True(t, bytes.Equal(data, contentsOf(t, s, "a")))
		require.NoError(t, s.Remove("a"))
	}
	require.Equal(t, 3*extentBytes, len(tempContents(t, s)))
	_, err := s.Open("a")
	require.ErrorIs(t, err, fs.ErrNotExist)
}

func TestAClosedScratchLeavesNoFile(t *testing.T) {
	s := &Scratch{FS: vfs.Memory()}
	createWith(t, s, "a", []byte("data"))
	s.Close()
	_, err := os.Stat(s.temp.Name())
	require.ErrorIs(t, err, fs.ErrNotExist)
}
