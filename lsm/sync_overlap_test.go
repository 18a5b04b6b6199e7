package lsm_test

import (
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

// A slowSyncFS adds a delay to each sync of a file, and takes no processor time for it. It
// drops what is written to logs, since growing those in memory would take most of the time.
type slowSyncFS struct {
	vfs.FS
	delay time.Duration
}

type slowSyncFile struct {
	vfs.File
	delay time.Duration
	isLog bool
}

func (fs slowSyncFS) Create(name string) (vfs.File, error) {
	f, err := fs.FS.Create(name)
	if err != nil {
		return nil, err
	}
	return slowSyncFile{File: f, delay: fs.delay, isLog: strings.HasSuffix(name, ".wal")}, nil
}

func (f slowSyncFile) WriteAt(p []byte, offset int64) (int, error) {
	if f.isLog {
		return len(p), nil
	}
	return f.File.WriteAt(p, offset)
}

func (f slowSyncFile) Sync() error {
	time.Sleep(f.delay)
	return f.File.Sync()
}

// BenchmarkSyncedBatchesOnASlowDisk shows the overlap of a sync with other commits' work
// as throughput. An operation is one put.
func BenchmarkSyncedBatchesOnASlowDisk(b *testing.B) {
	for _, load := range []struct{ writers, puts int }{{64, 1}, {64, 100}, {16, 1000}, {4, 5000}} {
		b.Run(fmt.Sprintf("%d writers of %d puts", load.writers, load.puts), func(b *testing.B) {
			db, err := lsm.Open("store", &lsm.Options{FS: slowSyncFS{FS: vfs.Memory(), delay: time.Millisecond}, MemoryBudget: 64 << 20})
			require.NoError(b, err)
			const keys = 100_000
			var written atomic.Int64
			var wg sync.WaitGroup
			b.ResetTimer()
			for range load.writers {
				wg.Go(func() {
					var batch lsm.Batch
					key, value := make([]byte, 16), make([]byte, 100)
					for {
						end := written.Add(int64(load.puts))
						if end > int64(b.N) {
							return
						}
						batch.Reset()
						for i := end - int64(load.puts); i < end; i++ {
							binary.BigEndian.PutUint64(key, uint64(i%keys))
							batch.Put(key, value)
						}
						if err := db.Write(&batch); err != nil {
							b.Error(err)
							return
						}
					}
				})
			}
			wg.Wait()
			b.StopTimer()
			require.NoError(b, db.Close())
		})
	}
}
