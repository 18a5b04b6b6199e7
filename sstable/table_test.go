package sstable

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/bloom"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/kv"
)

var errDisk = errors.New("disk fault")

// A disk counts what is read from it, and fails calls while it has an error.
type disk struct {
	io.ReaderAt
	reads, bytes int64
	err          error
}

func (d *disk) Write(p []byte) (int, error) { return len(p), d.err }

func (d *disk) ReadAt(p []byte, offset int64) (int, error) {
	if d.reads, d.bytes = d.reads+1, d.bytes+int64(len(p)); d.err != nil {
		return 0, d.err
	}
	return d.ReaderAt.ReadAt(p, offset)
}

func onDisk(data []byte, cache *Cache) (Table, *disk) {
	table := tableOf(data, cache)
	d := &disk{ReaderAt: table.File}
	table.File = d
	return table, d
}

func numbered(n, valueBytes int) model {
	m := make(model, n)
	for i := range m {
		m[i] = entry(fmt.Sprintf("key%05d", i), uint64(i+1), bytes.Repeat([]byte{byte(i)}, valueBytes))
	}
	return m
}

func TestTableHasTheDocumentedLayout(t *testing.T) {
	got := write(t, None, model{entry("ab", 7, []byte("new")), entry("ab", 5, nil), entry("ac", 6, []byte("x"))})

	documented := wire.Format{Magic: "varveSST", Version: 1}
	want := documented.AppendHeader(nil, wire.Header{ID: testID})
	want = appendSealed(want, 0x12, []byte("\x03\x0c\x04\x01\x05\x00"+"\x21\x00\x11"+
		"\x00\x02\x03ab"+"\x02\x00\x00"+"\x01\x01\x01c"+"newx"))
	want = appendSealed(want, 0x22, bloom.Append(nil, []bloom.Hash{bloom.Sum([]byte("ab")), bloom.Sum([]byte("ac"))}))
	for _, frame := range []struct{ start, size byte }{{start: 40, size: 34}, {start: 147, size: 39}} {
		want = appendSealed(want, 0x32, slices.Concat(
			[]byte{1, 0, 0, 0, 2, 0, 0, 0, frame.start, 0, 0, 0, 0, 0, 0, 0}, []byte("ac"),
			[]byte{0, 0, 0, 0, 0, 0, 0, 0, frame.size, 0, 0, 0}))
	}
	want = appendSealed(want, 0x42, []byte("\x01\x0d\x02ab\x02ac\x05\x07\x03\x02\x01\x0a\x00"+"\x02\x06\x4a\x01\xba\x01\x01\x4a"))
	require.Equal(t, documented.AppendHeader(want, wire.Header{ID: testID, Fields: [2]uint64{225, 0}}), got)
}

func TestWriterRefusesABadEntryAndAllThatFollows(t *testing.T) {
	unknown := entry("n", 1, nil)
	unknown.Kind = 15
	for name, bad := range map[string]kv.Entry{
		"lower key":     entry("ll", 1, nil),
		"prefix":        entry("m", 1, nil),
		"same version":  entry("mm", 5, nil),
		"newer version": entry("mm", 6, nil),
		"seq zero":      entry("n", 0, nil),
		"seq too high":  entry("n", kv.MaxSeq+1, nil),
		"long key":      entry("n"+string(make([]byte, kv.MaxKeyBytes)), 1, nil),
		"unknown kind":  unknown,
		"long value":    entry("n", 1, make([]byte, maxValueBytes+1)),
		"range delete":  {Key: []byte("n"), Value: []byte("o"), Seq: 1, Kind: kv.DeleteRange},
		"short expiry":  {Key: []byte("n"), Value: make([]byte, kv.ExpiryBytes-1), Seq: 1, Kind: kv.ExpiringPut},
	} {
		w := NewWriter(io.Discard, WriterOptions{ID: testID})
		require.NoError(t, w.Add(new(entry("mm", 5, nil))))
		refusal := w.Add(&bad)
		require.Error(t, refusal, name)
		require.Equal(t, refusal, w.Add(new(entry("z", 1, nil))), name)
		_, err := w.Finish()
		require.Equal(t, refusal, err, name)
	}
}

func TestWriterFinishesOnceAndOnlyWithEntries(t *testing.T) {
	_, err := NewWriter(io.Discard, WriterOptions{ID: testID}).Finish()
	require.Error(t, err)

	w, m := NewWriter(io.Discard, WriterOptions{ID: testID}), numbered(2, 1)
	require.NoError(t, w.Add(&m[0]))
	props, err := w.Finish()
	require.NoError(t, err)
	require.Equal(t, m[:1].properties(), props)
	require.Error(t, w.Add(&m[1]))
}

func TestOneFailedWriteFailsTheTable(t *testing.T) {
	d := &disk{err: errDisk}
	w := NewWriter(d, WriterOptions{ID: testID, Compression: None})
	for _, e := range numbered(4*writeBytes/maxValueBytes, maxValueBytes) {
		if w.Add(&e) != nil {
			d.err = nil
		}
	}
	require.NoError(t, d.err, "Add reported nothing")
	_, err := w.Finish()
	require.ErrorIs(t, err, errDisk)
}

func TestSeparatorLiesBetweenItsKeys(t *testing.T) {
	m := shape{keys: 250, versions: 1, seqStep: 1}.entries(rand.New(rand.NewPCG(1, 0)))
	for i, last := range m {
		require.Equal(t, string(last.Key), string(appendSeparator(nil, last.Key, last.Key)))
		for _, next := range m[i+1:] {
			if s := appendSeparator(nil, last.Key, next.Key); string(s) < string(last.Key) ||
				string(s) >= string(next.Key) || len(s) > len(last.Key) {
				require.Fail(t, "bad separator", "%q between %q and %q", s, last.Key, next.Key)
			}
		}
	}
}

func TestFilterCacheAndReadingAheadSpareTheDisk(t *testing.T) {
	m := numbered(5000, 100)
	for _, c := range compressions {
		table, d := onDisk(write(t, c, m), newCache(t))
		r, err := Open(table)
		require.NoError(t, err)
		var l Lookup
		for _, e := range m[:1000] {
			got, err := get(&l, r, append(bytes.Clone(e.Key), 0), kv.MaxSeq)
			requireEntry(t, nil, got, err)
		}
		require.Less(t, d.reads, int64(40), "absent keys")

		hot := m[len(m)/2]
		for range 3 {
			d.reads = 0
			got, err := get(&l, r, hot.Key, kv.MaxSeq)
			requireEntry(t, &hot, got, err)
		}
		require.Zero(t, d.reads, "a key that is read often")
		require.Zero(t, testing.AllocsPerRun(10, func() {
			l.Begin(r.cache, hot.Key, bloom.Sum(hot.Key), kv.MaxSeq)
			_, _ = l.In(r)
			l.End()
		}))

		_, err = scan(r, kv.MaxSeq)
		require.NoError(t, err)
		require.Less(t, d.reads, int64(25), "a scan")
	}
}

func TestColdTableReadsItsFilterAndIndexInFewPieces(t *testing.T) {
	m := numbered(20_000, 100)
	table, d := onDisk(write(t, S2, m), newCache(t))
	r, err := Open(table)
	require.NoError(t, err)
	d.reads = 0
	const gets = 50
	for i := range gets {
		e := m[i*len(m)/gets]
		got, err := get(new(Lookup), r, e.Key, kv.MaxSeq)
		requireEntry(t, &e, got, err)
	}
	require.LessOrEqual(t, d.reads, int64(gets+2))
}

func TestWriterRefusesOptionsThatWouldLoseEntries(t *testing.T) {
	for _, opts := range []WriterOptions{{}, {ID: 1, Compression: None + 1}, {ID: 1, LoadID: 1}} {
		require.Error(t, NewWriter(io.Discard, opts).Add(&kv.Entry{Kind: kv.Put, Seq: 2}))
		require.Error(t, NewWriter(io.Discard, opts).AddFragment(kv.Fragment{End: []byte("a"), Seqs: []uint64{1}}))
	}
}

func TestLookupRefusesATableOfAnotherCache(t *testing.T) {
	r := open(t, write(t, S2, numbered(1, 1)), newCache(t))
	var l Lookup
	l.Begin(newCache(t), nil, bloom.Sum(nil), kv.MaxSeq)
	defer l.End()
	_, err := l.In(r)
	require.ErrorIs(t, err, errOtherCache)
}

func TestFailedReadIsNotDamageAndIsNotRemembered(t *testing.T) {
	m := numbered(100, 100)
	table, d := onDisk(write(t, S2, m), newCache(t))
	r, err := Open(table)
	require.NoError(t, err)

	d.err = errDisk
	_, openErr := Open(table)
	_, getErr := get(new(Lookup), r, m[0].Key, kv.MaxSeq)
	_, scanErr := scan(r, kv.MaxSeq)
	damage, verifyErr := verify(r)
	_, salvageErr := Salvage(table, func(*kv.Entry, bool) error { return nil })
	require.Equal(t, slices.Repeat([]error{errDisk}, 5), []error{openErr, getErr, scanErr, verifyErr, salvageErr})
	require.Empty(t, damage)

	d.err = nil
	requireReadsAs(t, m, r, rand.New(rand.NewPCG(1, 0)), 1)
}

func TestVerifyStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	err := open(t, write(t, S2, numbered(1, 1)), nil).Verify(ctx, func(err error) { require.NoError(t, err) })
	require.ErrorIs(t, err, context.Canceled)
}
