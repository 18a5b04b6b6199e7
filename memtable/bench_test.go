package memtable

import (
	"encoding/binary"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

// fillAtRandom adds n entries of 116 bytes, starting again whenever t is full.
func fillAtRandom(b *testing.B, t *Table, n int) *Table {
	e := kv.Entry{Seq: uint64(n) << 32, Key: []byte("shared--12345678"), Value: make([]byte, 100), Kind: kv.Put}
	for range n {
		if t == nil || !t.Fits(Load{Entries: 1, Bytes: 116}) {
			var err error
			t, err = New(Options{Bytes: 96 << 20, Reuse: t, OffHeap: true})
			require.NoError(b, err)
		}
		e.Seq++
		binary.BigEndian.PutUint64(e.Key[8:], e.Seq*0x9e3779b97f4a7c15)
		t.Add(&e)
	}
	return t
}

func BenchmarkAddAtRandom(b *testing.B) {
	t := fillAtRandom(b, nil, 700_000)
	b.ResetTimer()
	fillAtRandom(b, t, b.N)
}

func BenchmarkWalk(b *testing.B) {
	var c Cursor
	c.Reset(fillAtRandom(b, nil, 550_000), kv.AllVersions)
	var e *kv.Entry
	var value []byte
	for b.Loop() {
		if e == nil {
			e = c.SeekGE(nil)
		}
		value, e = append(value[:0], e.Value...), c.Next()
	}
}

func BenchmarkShortScan(b *testing.B) {
	table := fillAtRandom(b, nil, 550_000)
	var c Cursor
	var value []byte
	key, n := []byte("shared--12345678"), uint64(0)
	scan := func(entries int) {
		n++
		binary.BigEndian.PutUint64(key[8:], n*0xbf58476d1ce4e5b9)
		c.Reset(table, kv.MaxSeq)
		for e := c.SeekGE(key); e != nil && entries > 0; entries-- {
			value, e = append(value[:0], e.Value...), c.Next()
		}
	}
	for range 2000 { // These join the runs.
		scan(1)
	}
	for _, entries := range []int{5, 50} {
		b.Run(strconv.Itoa(entries), func(b *testing.B) {
			for b.Loop() {
				scan(entries)
			}
		})
	}
}
