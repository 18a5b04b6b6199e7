package vfs_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/vfs"
)

// A place is an empty directory in some file system.
type place struct {
	vfs.FS
	dir string
}

// everywhere holds the disk and its stand-ins to one behaviour, so that what a
// test shows on one of them is true of the others.
func everywhere(t *testing.T, test func(*testing.T, place)) {
	for name, fsys := range map[string]vfs.FS{"disk": vfs.Disk(), "memory": vfs.Memory(), "simfs": simfs.New()} {
		t.Run(name, func(t *testing.T) {
			p := place{FS: fsys, dir: filepath.Join(t.TempDir(), "store")}
			require.NoError(t, p.MkdirAll(p.dir))
			test(t, p)
		})
	}
}

func (p place) path(names ...string) string { return filepath.Join(p.dir, filepath.Join(names...)) }

func (p place) create(t *testing.T, name string) vfs.File {
	f, err := p.Create(p.path(name))
	require.NoError(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func (p place) read(t *testing.T, name string) string {
	f, err := p.Open(p.path(name))
	require.NoError(t, err)
	size, err := f.Size()
	require.NoError(t, err)
	data, err := io.ReadAll(io.NewSectionReader(f, 0, size))
	require.NoError(t, errors.Join(err, f.Close()))
	return string(data)
}

func write(t *testing.T, w io.WriterAt, data string, offset int64) {
	t.Helper()
	n, err := w.WriteAt([]byte(data), offset)
	require.NoError(t, err)
	require.Equal(t, len(data), n)
}

func mapped(t *testing.T, f vfs.File, offset int64, length int, writable bool) vfs.Mapping {
	m, err := f.Map(offset, length, writable)
	if errors.Is(err, errors.ErrUnsupported) {
		t.Skip("no mappings here")
	}
	require.NoError(t, err)
	t.Cleanup(func() { _ = m.Close() })
	return m
}

func TestNamesBehaveLikeKeysOfAMap(t *testing.T) {
	const seed = 1
	everywhere(t, func(t *testing.T, p place) {
		t.Log("seed", seed)
		rng, model := rand.New(rand.NewPCG(seed, 0)), map[string]string{}
		for step := range 400 {
			from, to := fmt.Sprint(rng.IntN(6)), fmt.Sprint(rng.IntN(6))
			data, exists := model[from]
			_, taken := model[to]
			var got, want error
			if !exists {
				want = fs.ErrNotExist
			}
			switch op := rng.IntN(4); {
			case op == 0:
				f, err := p.Create(p.path(to))
				if got, want = err, fs.ErrExist; !taken {
					require.NoError(t, err)
					want, model[to] = nil, fmt.Sprint("made at step ", step)
					write(t, f, model[to], 0)
					require.NoError(t, f.Close())
				}
			case op == 1:
				got = p.Remove(p.path(from))
				delete(model, from)
			case op == 2 && (!exists || data != model[to]): // POSIX ignores a rename between links to one file
				if got = p.Rename(p.path(from), p.path(to)); exists {
					delete(model, from)
					model[to] = data
				}
			case op == 3 && exists:
				if got, want = p.Link(p.path(from), p.path(to)), fs.ErrExist; !taken {
					want, model[to] = nil, data
				}
			default:
				continue
			}
			require.ErrorIs(t, got, want, "step %d", step)
			names, err := p.List(p.dir)
			require.NoError(t, err)
			require.Equal(t, fmt.Sprint(slices.Sorted(maps.Keys(model))), fmt.Sprint(names), "step %d", step)
			for name, data := range model {
				require.Equal(t, data, p.read(t, name), "step %d", step)
			}
		}
	})
}

func TestAFileBehavesLikeASliceThatGrowsWithZeros(t *testing.T) {
	const seed = 1
	everywhere(t, func(t *testing.T, p place) {
		t.Log("seed", seed)
		rng, f, model := rand.New(rand.NewPCG(seed, 0)), p.create(t, "f"), []byte{}
		grow := func(size int) { model = append(model, make([]byte, max(size-len(model), 0))...) }
		for step := range 400 {
			offset, buf := rng.IntN(len(model)+200), bytes.Repeat([]byte{byte(step)}, 1+rng.IntN(700))
			switch rng.IntN(4) {
			case 0:
				write(t, f, string(buf), int64(offset))
				grow(offset + len(buf))
				copy(model[offset:], buf)
			case 1:
				if err := f.Allocate(int64(offset), int64(len(buf))); !errors.Is(err, errors.ErrUnsupported) {
					require.NoError(t, err)
					grow(offset + len(buf))
				}
			default:
				n, err := f.ReadAt(buf, int64(offset))
				require.Equal(t, model[min(offset, len(model)):min(offset+len(buf), len(model))], buf[:n], "step %d", step)
				if n < len(buf) {
					require.Equal(t, io.EOF, err, "step %d", step)
				} else {
					require.NoError(t, err, "step %d", step)
				}
			}
			size, err := f.Size()
			require.NoError(t, err)
			require.Equal(t, int64(len(model)), size, "step %d", step)
		}
		require.NoError(t, f.Sync())
		require.Equal(t, string(model), p.read(t, "f"))
	})
}

func TestAMissingDirectoryIsNotMadeOnTheWay(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		require.NoError(t, p.create(t, "f").Close())
		_, create := p.Create(p.path("none", "f"))
		_, open := p.Open(p.path("none", "f"))
		_, list := p.List(p.path("none"))
		_, lock := p.Lock(p.path("none"), false)
		for call, err := range map[string]error{
			"create": create, "open": open, "list": list, "lock": lock,
			"rename": p.Rename(p.path("f"), p.path("none", "f")),
			"link":   p.Link(p.path("f"), p.path("none", "f")),
			"remove": p.Remove(p.path("none")),
		} {
			require.ErrorIs(t, err, fs.ErrNotExist, call)
		}
	})
}

func TestDirectoriesNestAndGoOnlyWhenEmpty(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		require.NoError(t, p.MkdirAll(p.path("a", "b")))
		require.NoError(t, p.MkdirAll(p.path("a", "b")), "twice")
		require.NoError(t, p.create(t, "file").Close())
		require.NoError(t, p.SyncDir(p.dir))
		names, err := p.List(p.dir)
		require.NoError(t, err)
		require.Equal(t, []string{"a", "file"}, names)

		require.ErrorIs(t, p.Remove(p.path("a")), fs.ErrExist)
		require.NoError(t, p.Remove(p.path("a", "b")))
		require.NoError(t, p.Remove(p.path("a")))

		for range 2 {
			require.Error(t, p.MkdirAll(p.path("file", "below")), "a file is in the way")
		}
		if free, err := p.FreeBytes(p.dir); !errors.Is(err, errors.ErrUnsupported) {
			require.NoError(t, err)
			require.Positive(t, free)
		}
	})
}

func TestAFileRefusesWhatItWasNotOpenedFor(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		f := p.create(t, "f")
		write(t, f, "kept", 0)
		reader, err := p.Open(p.path("f"))
		require.NoError(t, err)
		_, err = reader.WriteAt([]byte("lost"), 0)
		require.Error(t, err)
		require.Error(t, reader.Allocate(0, 100))
		require.NoError(t, errors.Join(reader.Close(), f.Close()))

		_, readErr := f.ReadAt(make([]byte, 1), 0)
		_, writeErr := f.WriteAt([]byte("lost"), 0)
		_, sizeErr := f.Size()
		for call, err := range map[string]error{"read": readErr, "write": writeErr, "size": sizeErr, "sync": f.Sync(), "close": f.Close()} {
			require.Error(t, err, "%s after Close", call)
		}
		require.Equal(t, "kept", p.read(t, "f"))
	})
}

func TestAFileThatWasOpenedToReadCanBeSynced(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		f := p.create(t, "f")
		write(t, f, "kept", 0)
		require.NoError(t, f.Close())
		reader, err := p.Open(p.path("f"))
		require.NoError(t, err)
		require.NoError(t, errors.Join(reader.Sync(), reader.Close()))
	})
}

func TestGoroutinesShareAFile(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		const letters = "abcdefgh"
		f, errs := p.create(t, "f"), make([]error, len(letters))
		var wg sync.WaitGroup
		for i := range letters {
			wg.Go(func() {
				for at := i; at < 50*len(letters) && errs[i] == nil; at += len(letters) {
					_, writeErr := f.WriteAt([]byte{letters[i]}, int64(at))
					_, readErr := f.ReadAt(make([]byte, 1), int64(at))
					errs[i] = errors.Join(writeErr, readErr)
				}
			})
		}
		wg.Wait()
		require.NoError(t, errors.Join(errs...))
		require.Equal(t, string(bytes.Repeat([]byte(letters), 50)), p.read(t, "f"))
	})
}

func TestAMappingReachesItsStretchOfTheFileAndNoMore(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		const start, end = vfs.MapAlignment, 2 * vfs.MapAlignment
		f, buf := p.create(t, "f"), make([]byte, 4)
		write(t, f, "tail", 3*vfs.MapAlignment)
		m, readOnly := mapped(t, f, start, end-start, true), mapped(t, f, start, end-start, false)

		write(t, m, "last", end-4)
		write(t, f, "file", start)
		require.Equal(t, "last", p.read(t, "f")[end-4:end])
		_, err := readOnly.ReadAt(buf, start)
		require.NoError(t, err)
		require.Equal(t, "file", string(buf))

		for _, offset := range []int64{-1, 0, start - 1, end - 3, end} {
			_, err = m.ReadAt(buf, offset)
			require.Error(t, err, "reading at %d", offset)
			_, err = m.WriteAt(buf, offset)
			require.Error(t, err, "writing at %d", offset)
		}
		_, err = readOnly.WriteAt(buf, start)
		require.Error(t, err)

		require.NoError(t, f.Close())
		write(t, m, "late", start)
		require.NoError(t, m.Close())
		_, err = m.ReadAt(buf, start)
		require.Error(t, err, "after Close")
		require.Equal(t, "late", p.read(t, "f")[start:start+4], "a mapping outlives its file")
	})
}

func TestReadersShareALockAndAWriterHasItAlone(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		const shared, exclusive = true, false
		take := func(dir string, mode bool) io.Closer {
			lock, err := p.Lock(dir, mode)
			require.NoError(t, err)
			return lock
		}
		refused := func(mode bool) {
			t.Helper()
			_, err := p.Lock(p.dir, mode)
			require.ErrorIs(t, err, vfs.ErrLocked)
		}
		writer := take(p.dir, exclusive)
		refused(exclusive)
		refused(shared)
		require.NoError(t, p.MkdirAll(p.path("other")))
		require.NoError(t, take(p.path("other"), exclusive).Close())
		require.NoError(t, writer.Close())

		first, second := take(p.dir, shared), take(p.dir, shared)
		refused(exclusive)
		require.NoError(t, first.Close())
		_ = first.Close() // must not release the other's share
		refused(exclusive)
		require.NoError(t, second.Close())
		require.NoError(t, take(p.dir, exclusive).Close())
	})
}

func TestASharedLockLeavesNoFile(t *testing.T) {
	everywhere(t, func(t *testing.T, p place) {
		lock, err := p.Lock(p.dir, true)
		require.NoError(t, err)
		names, err := p.List(p.dir)
		require.NoError(t, errors.Join(err, lock.Close()))
		require.Empty(t, names)
	})
}
