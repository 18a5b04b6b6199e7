package memtable

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/kv"
)

func TestASliceOutlivesATableThatIsDroppedWithoutFree(t *testing.T) {
	key, value := []byte("key"), bytes.Repeat([]byte("value"), 1000)
	var got kv.Entry
	collected := make(chan struct{})
	func() {
		table, err := New(Options{Bytes: 8 << 20, Reserve: Load{Entries: 1, Bytes: 6000}})
		require.NoError(t, err)
		table.Add(&kv.Entry{Key: key, Value: value, Seq: 1, Kind: kv.Put})
		require.True(t, table.Get(key, bloom.Sum(key), 1, &got))
		runtime.AddCleanup(table, func(c chan struct{}) { close(c) }, collected)
	}()
	runtime.GC()
	<-collected
	for range 3 { // Any cleanup of the table's memory has then had its turn too.
		runtime.GC()
		runtime.Gosched()
	}
	require.Equal(t, value, got.Value)
}
