package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/catalog"
	"github.com/varve/varve/internal/format/values"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm/internal/runwriter"
	"github.com/varve/varve/lsm/internal/tablecache"
	"github.com/varve/varve/manifest"
	"github.com/varve/varve/vfs"
)

const (
	testBufferBytes = 16 << 10
	// pairsPerBuffer is about how many pairs of key and value fit testBufferBytes.
	pairsPerBuffer = 200
)

func key(i int) []byte   { return fmt.Appendf(nil, "key%07d", i) }
func value(i int) []byte { return fmt.Appendf(nil, "%048d", i) }

var errCreate = errors.New("cannot create a file")

// A countingFS counts the files that are created, and fails the one numbered failAt.
type countingFS struct {
	vfs.FS
	created atomic.Int64
	failAt  int64
}

func (f *countingFS) Create(name string) (vfs.File, error) {
	if f.created.Add(1) == f.failAt {
		return nil, errCreate
	}
	return f.FS.Create(name)
}

type pair struct {
	value  string
	expiry int64
}

// A testSorter is a Sorter in an empty store, and a model of what it has been given.
type testSorter struct {
	Sorter
	t     *testing.T
	fs    *countingFS
	model map[string]pair
	// Each spill and each merge asks for an Output, and only a spill goes through Call.
	outputs, spillCount atomic.Int64
}

func newTestSorter(t *testing.T) *testSorter {
	s := &testSorter{t: t, fs: &countingFS{FS: vfs.Memory()}, model: map[string]pair{}}
	c := catalog.New(catalog.Dir{FS: s.fs, Path: "."}, &manifest.Version{NextNumber: 1})
	tables, err := tablecache.NewSet(c, tablecache.Limits{CacheBytes: 1 << 20, RootBytes: 1 << 20, OpenFiles: 64})
	require.NoError(t, err)
	t.Cleanup(tables.Close)
	s.Store = Store{
		Tables:      tables,
		MemoryBytes: testBufferBytes * int64(workers()+1),
		Written:     new(atomic.Int64),
		Output: func(_, _ int64) (runwriter.Output, error) {
			s.outputs.Add(1)
			return runwriter.Output{Catalog: c, TableBytes: 1 << 20, TableKeys: 1000, ValueFileBytes: 1 << 20, Values: tables.ValueFile}, nil
		},
		Call: func(ctx context.Context, work func(context.Context) error) error {
			s.spillCount.Add(1)
			return work(ctx)
		},
	}
	t.Cleanup(s.Close)
	return s
}

func (s *testSorter) merges() int64 { return s.outputs.Load() - s.spillCount.Load() }

func (s *testSorter) put(key, value []byte, expiry int64) {
	require.NoError(s.t, s.Add(key, value, expiry))
	s.model[string(key)] = pair{string(value), expiry}
}

func (s *testSorter) files() []string {
	names, err := s.fs.List(".")
	require.NoError(s.t, err)
	return names
}

// finish checks that the result is the model in order, and that no other file is left.
func (s *testSorter) finish() tablecache.Run {
	t := s.t
	run, err := s.Finish(t.Context())
	require.NoError(t, err)
	keys := slices.Sorted(maps.Keys(s.model))
	var reader values.Reader
	c := tablecache.Cursors([]tablecache.Run{run})[0]
	for e := c.SeekGE(nil); e != nil; e = c.Next() {
		require.NotEmpty(t, keys, "the run has the extra key %q", e.Key)
		require.Equal(t, keys[0], string(e.Key))
		require.EqualValues(t, 1, e.Seq)
		got := e.Payload()
		if e.Kind.IsPointer() {
			got, err = s.Tables.AppendValue(nil, &reader, e)
			require.NoError(t, err)
		}
		require.Equal(t, s.model[keys[0]], pair{string(got), e.Expiry()}, "key %q", e.Key)
		keys = keys[1:]
	}
	require.NoError(t, c.Err())
	require.Empty(t, keys)
	require.ElementsMatch(t, catalog.Names(&manifest.Version{Level0: run.Run}), s.files())
	return run
}

func shuffled(n int) []int { return rand.New(rand.NewPCG(1, 2)).Perm(n) }

func TestAnEmptyLoadIsAnEmptyRun(t *testing.T) {
	require.Empty(t, newTestSorter(t).finish().Run)
}

func TestPairsInAnyOrderComeOutSorted(t *testing.T) {
	const n = 10 * pairsPerBuffer
	random := shuffled(n)
	for name, order := range map[string]func(int) int{
		"descending":                func(i int) int { return n - i },
		"random":                    func(i int) int { return random[i] },
		"two ascending halves":      func(i int) int { return 2*i%n + 2*i/n },
		"ascending but for the end": func(i int) int { return (i + 1) % n },
	} {
		t.Run(name, func(t *testing.T) {
			s := newTestSorter(t)
			for i := range n {
				s.put(key(order(i)), value(i), kv.Never)
			}
			s.finish()
			// Even spills that do not overlap are merged, since they are scratch tables.
			require.EqualValues(t, 1, s.merges())
		})
	}
}

func TestALoadThatFitsOneBufferIsWrittenOnce(t *testing.T) {
	s := newTestSorter(t)
	for _, i := range shuffled(pairsPerBuffer / 2) {
		s.put(key(i%30), value(i), kv.Never)
	}
	s.finish()
	require.EqualValues(t, 1, s.outputs.Load())
}

func TestSortedInputNeedsNoMerge(t *testing.T) {
	s := newTestSorter(t)
	for i := range 20 * pairsPerBuffer {
		s.put(key(i), value(i), kv.Never)
	}
	run := s.finish()
	require.GreaterOrEqual(t, s.spillCount.Load(), int64(15))
	require.Zero(t, s.merges())
	require.Equal(t, run.Bytes(), s.Written.Load())
}

func TestTheLastPairOfAKeyWinsInSortedInput(t *testing.T) {
	s := newTestSorter(t)
	for i := range 10 * pairsPerBuffer {
		s.put(key(i/7), value(i), kv.Never)
	}
	s.finish()
}

func TestTheLastPairOfAKeyWinsThroughSeveralPasses(t *testing.T) {
	s := newTestSorter(t)
	fanIn, _ := s.mergePlan()
	n := 5 * fanIn * pairsPerBuffer / 2
	for i, k := range shuffled(n) {
		s.put(key(k%(n/5)), value(i), kv.Never)
	}
	s.finish()
	require.EqualValues(t, 3+1, s.merges(), "three groups, and then their results")
}

func TestExpiriesAndValuesOfEverySizeSurviveAMerge(t *testing.T) {
	s := newTestSorter(t)
	sizes := []int{0, 10, values.MinBytes, 2 * testBufferBytes}
	for i, k := range shuffled(120) {
		expiry := int64(kv.Never)
		if i%3 == 0 {
			expiry = int64(1000 + i)
		}
		s.put(key(k%70), bytes.Repeat([]byte{byte(i)}, sizes[i%len(sizes)]), expiry)
	}
	s.finish()
	require.Positive(t, s.merges())
}

func TestLongKeysGetBuffersThatHoldManyOfThem(t *testing.T) {
	s := newTestSorter(t)
	for _, i := range shuffled(200) {
		s.put(append(key(i), make([]byte, 2*longKeyBytes)...), value(i), kv.Never)
	}
	s.finish()
	require.LessOrEqual(t, s.spillCount.Load(), int64(4))
}

func TestCloseLeavesNoFile(t *testing.T) {
	for _, finished := range []bool{false, true} {
		s := newTestSorter(t)
		for _, i := range shuffled(10 * pairsPerBuffer) {
			s.put(key(i), value(i), kv.Never)
		}
		s.put(key(0), make([]byte, values.MinBytes), kv.Never)
		if finished {
			s.finish()
		}
		s.Close()
		require.Positive(t, s.fs.created.Load())
		require.Empty(t, s.files())
	}
}

func TestCloseKeepsTheTablesThatTheStoreHolds(t *testing.T) {
	s := newTestSorter(t)
	s.put(key(1), value(1), kv.Never)
	s.Tables.Acquire(s.finish().Run)
	s.Close()
	require.Len(t, s.files(), 1)
}

func TestAFailureAtAnyFileIsReportedAndLeavesNoFile(t *testing.T) {
	for failAt := int64(1); ; failAt++ {
		s := newTestSorter(t)
		s.fs.failAt = failAt
		fanIn, _ := s.mergePlan()
		var err error
		for _, i := range shuffled((fanIn + 3) * pairsPerBuffer) {
			if err = s.Add(key(i%1500), value(i), kv.Never); err != nil {
				break
			}
		}
		if err == nil {
			_, err = s.Finish(t.Context())
		}
		s.Close()
		require.Empty(t, s.files(), "after a failure at file %d", failAt)
		if s.fs.created.Load() < failAt {
			require.NoError(t, err)
			require.Greater(t, s.merges(), int64(1), "the failures reached a second pass")
			return
		}
		require.ErrorIs(t, err, errCreate, "at file %d", failAt)
	}
}

func TestACanceledMergeLeavesNoFile(t *testing.T) {
	s := newTestSorter(t)
	for _, i := range shuffled(100 * pairsPerBuffer) {
		s.put(key(i), value(i), kv.Never)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := s.Finish(ctx)
	require.ErrorIs(t, err, context.Canceled)
	s.Close()
	require.Empty(t, s.files())
}
