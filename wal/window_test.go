package wal

import (
	"bytes"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/vfs"
)

func TestALongLogHasEveryFrameWhateverBecomesOfItsWindows(t *testing.T) {
	for seed := range uint64(4) {
		rng, faults, sim := rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, 1)), simfs.New()
		sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			if (op.Kind == "map" || op.Kind == "allocate") && faults.IntN(5) == 0 || op.Kind == "mapwrite" && faults.IntN(2000) == 0 {
				return errDisk
			}
			return nil
		}})
		fs, path := vfs.FS(sim), testPath
		if seed%2 == 0 {
			fs, path = vfs.Disk(), filepath.Join(t.TempDir(), "log")
		}
		file, err := fs.Create(path)
		require.NoError(t, err)
		w, err := Create(file, Options{ID: testID})
		require.NoError(t, err)
		var sizes []int
		for w.Size() < 5*hugeBytes {
			sizes = append(sizes, 1+rng.IntN([]int{100, 9000, 9000, directBytes * 5 / 4}[rng.IntN(4)]))
			require.NoError(t, w.Append(Frame{Seq: 1, Data: bytes.Repeat([]byte{byte(len(sizes))}, sizes[len(sizes)-1])}))
			if rng.IntN(400) == 0 {
				require.NoError(t, w.Sync())
			}
		}
		size, err := file.Size()
		require.NoError(t, err)
		require.LessOrEqual(t, size, w.Size()+2*hugeBytes)
		n := 0
		s, err := Replay(Log{File: file, Size: size, ID: testID}, func(f Frame) error {
			require.True(t, bytes.Equal(bytes.Repeat([]byte{byte(n + 1)}, sizes[n]), f.Data), "seed %d, frame %d", seed, n)
			n++
			return nil
		})
		require.NoError(t, err)
		require.True(t, n == len(sizes) && !s.Torn, "seed %d", seed)
		require.NoError(t, w.Close())
		require.Zero(t, sim.Handles())
		require.Empty(t, sim.Misuse())
	}
}
