package workload

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func writeTree(t *testing.T) string {
	root := t.TempDir()
	for path, text := range map[string]string{
		"a": "one\n\nthree", "a.go": "x\r\n", "empty": "", "d/b": "\x00\xff\n", "d/e/c": "deep\n", "d.txt": "1\n2\n",
	} {
		path = filepath.Join(root, path)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	}
	return root
}

func everyWorkload() (names []string) {
	for name := range Catalog() {
		if name != "readcold" || runtime.GOOS == "linux" {
			names = append(names, name)
		}
	}
	return names
}

func TestAnHonestEnginePassesEveryWorkload(t *testing.T) {
	for name, change := range map[string]func(*Config){
		"defaults":                 func(*Config) {},
		"long keys, 7 threads":     func(c *Config) { c.KeyShape, c.Threads = "long", 7 },
		"decimal, tiny values":     func(c *Config) { c.KeyShape, c.ValueSize, c.Distribution = "decimal", 3, latest },
		"uuids, empty values":      func(c *Config) { c.KeyShape, c.ValueSize, c.Distribution = "uuid", 0, zipfian },
		"sparse keys, as in bench": func(c *Config) { c.KeyShape, c.Brief = "sparse", true },
		"one key, many threads":    func(c *Config) { c.Keys, c.Ops, c.Threads = 1, 300, 9 },
		"reads after deletes":      func(c *Config) { slices.Reverse(c.Workloads) },
	} {
		t.Run(name, func(t *testing.T) {
			cfg := smallConfig(t, everyWorkload()...)
			cfg.Files = writeTree(t)
			change(&cfg)
			results, err := runOnFakeClock(t, cfg, new(fakeDisk).open)
			require.NoError(t, err)
			assert.Len(t, results, len(cfg.Workloads))
		})
	}
}

func TestResultsCountWhatWasDone(t *testing.T) {
	cfg := smallConfig(t, "fillbatch", "readrandom", "readreverse")
	cfg.Keys, cfg.Ops, cfg.Threads = 3001, 77, 3
	disk := new(fakeDisk)
	results, err := runOnFakeClock(t, cfg, disk.open)
	require.NoError(t, err)
	fill, read, scan := results[0], results[1], results[2]

	assert.Len(t, disk.entries, 3001)
	assert.EqualValues(t, 3001, fill.Ops)
	assert.EqualValues(t, 3001*116, fill.PutBytes)
	assert.EqualValues(t, 3001*116, fill.DataBytes)
	assert.EqualValues(t, 1000, fill.DiskBytes)
	assert.Positive(t, fill.WrittenBytes)
	assert.EqualValues(t, 77, read.Ops)
	assert.Zero(t, read.WriteAmplification())
	assert.EqualValues(t, 3*3001, scan.Ops)
}

func TestReadsShareTheStoreOfAMatchingFill(t *testing.T) {
	disk := new(fakeDisk)
	_, err := runOnFakeClock(t, smallConfig(t, "fillseq", "readrandom", "scan50", "read4k", "sync1"), disk.open)
	require.NoError(t, err)
	assert.Equal(t, 3, disk.creates)
	assert.Len(t, disk.opens, 6, "each fill ends with a reopen")
	assert.Equal(t, "never", disk.opens[0].Sync)
	assert.Equal(t, "always", disk.opens[5].Sync)
}

func TestABriefRunDoesEveryOperationAndSettlesOnlyWhereThatIsNeeded(t *testing.T) {
	cfg := smallConfig(t, "fillseq", "fillbatch", "fillrandom", "scanall", "overwrite")
	cfg.Threads = 3
	cfg.BenchOptions = BenchOptions{Brief: true, NeedCosts: []string{"fillbatch"}}
	results, err := runOnFakeClock(t, cfg, new(fakeDisk).open)
	require.NoError(t, err)
	var settled []string
	for _, r := range results {
		if r.WrittenBy != "" {
			settled = append(settled, r.Name)
		}
	}
	assert.Equal(t, []string{"fillbatch", "fillrandom"}, settled)
	assert.EqualValues(t, 500, results[0].Ops)
	assert.EqualValues(t, 500*116, results[0].PutBytes)
	assert.Equal(t, "16 operations", results[0].Latency.Per)
	assert.Empty(t, results[2].Latency.Per, "the longest put is that of a single one")
}

func TestAStoreIsReopenedForAWorkloadThatNeedsOtherOptions(t *testing.T) {
	disk := new(fakeDisk)
	_, err := runOnFakeClock(t, smallConfig(t, "fillseq", "txn", "readrandom"), disk.open)
	require.NoError(t, err)
	var transactions []bool
	for _, options := range disk.opens {
		transactions = append(transactions, options.Transactions)
	}
	assert.Equal(t, []bool{false, false, true, true, false}, transactions)
	assert.Equal(t, 1, disk.creates)
}

func TestACachedRunGetsEveryKeyFirstAndScansUntilTheLimit(t *testing.T) {
	got := map[string]bool{}
	engine := rigged{
		get: func(e Engine, dst, key []byte) ([]byte, bool, error) {
			value, found, err := e.Get(dst, key)
			if found {
				got[string(key)] = true
			}
			return value, found, err
		},
		view: func(entries []fakeEntry) []fakeEntry {
			assert.Len(t, got, 500)
			<-time.After(10 * time.Millisecond)
			return entries
		},
	}
	cfg := smallConfig(t, "scanall")
	cfg.Cached, cfg.WarmUp, cfg.Limit = true, time.Millisecond, 40*time.Millisecond
	results, err := runOnFakeClock(t, cfg, engine.opener())
	require.NoError(t, err)
	assert.EqualValues(t, 4*500, results[0].Ops)
}

func TestTheFirstScanIsTimedWithoutItsPuts(t *testing.T) {
	results, err := runOnFakeClock(t, smallConfig(t, "firstscan"), slowPuts(time.Millisecond))
	require.NoError(t, err)
	assert.EqualValues(t, 1, results[0].Ops)
	assert.EqualValues(t, 500*116, results[0].PutBytes)
	assert.Zero(t, results[0].Latency.Max)
}

func TestAScheduleHasReadsFollowARandomFill(t *testing.T) {
	assert.Equal(t, []string{"fillseq", "fillrandom", "scan50", "mixed50"}, Schedule([]string{"mixed50", "scan50", "fillseq", "scan50"}))
	assert.Equal(t, []string{"fillseq", "read4k"}, Schedule([]string{"read4k", "fillseq"}))
}

func TestTheSeedDecidesTheData(t *testing.T) {
	data := func(seed uint64) []fakeEntry {
		cfg, disk := smallConfig(t, "overwrite", "deleterandom"), new(fakeDisk)
		cfg.Seed = seed
		_, err := runOnFakeClock(t, cfg, disk.open)
		require.NoError(t, err)
		return disk.entries
	}
	assert.Equal(t, data(1), data(1))
	assert.NotEqual(t, data(1), data(2))
}

func TestATreeIsStoredByFileAndByLine(t *testing.T) {
	cfg, disk := smallConfig(t), new(fakeDisk)
	cfg.Files = writeTree(t)
	results, err := runOnFakeClock(t, cfg, disk.open)
	require.NoError(t, err)
	assert.Len(t, disk.entries, 6+8)
	assert.Contains(t, disk.entries, fakeEntry{[]byte("f/d/e/c"), []byte("deep\n")})
	assert.Contains(t, disk.entries, fakeEntry{[]byte("l/a\x00\x00\x00\x00\x03"), []byte("three")})
	assert.EqualValues(t, 6+3, results[2].Ops, "a scan for each file and each directory")
}

// slowPuts passes time on the fake clock.
func slowPuts(each time.Duration) Opener {
	return rigged{put: func(e Engine, key, value []byte) error {
		<-time.After(each)
		return e.Put(key, value)
	}}.opener()
}

func TestAFixedRateChargesForTheTimeSpentQueueing(t *testing.T) {
	cfg := smallConfig(t, "fillseq")
	cfg.Keys = 100
	results, err := runOnFakeClock(t, cfg, slowPuts(10*time.Millisecond))
	require.NoError(t, err)
	assert.Equal(t, 10*time.Millisecond, results[0].Latency.Max)
	assert.InDelta(t, 100, results[0].OpsPerSecond, 1e-6)

	cfg.Rate = 1000
	results, err = runOnFakeClock(t, cfg, slowPuts(10*time.Millisecond))
	require.NoError(t, err)
	assert.Equal(t, (1000-99)*time.Millisecond, results[0].Latency.Max, "the last was due at 99 ms and done at 1 s")
}

func TestAFillThatRunsOutOfTimeIsNotTakenForAWholeOne(t *testing.T) {
	cfg := smallConfig(t, "fillrandom", "overwrite")
	cfg.Duration, cfg.Threads = 100*time.Millisecond, 2
	results, err := runOnFakeClock(t, cfg, slowPuts(10*time.Millisecond))
	require.NoError(t, err)
	assert.EqualValues(t, 20, results[0].Ops)
	assert.EqualValues(t, 20*116, results[0].DataBytes)
	assert.EqualValues(t, 500*116, results[1].DataBytes)
}

func TestReadsWaitForBackgroundWork(t *testing.T) {
	polls := 0
	engine := rigged{
		status: func(s Status) Status {
			polls++
			s.Busy = polls < 100
			return s
		},
		get: func(e Engine, dst, key []byte) ([]byte, bool, error) {
			assert.GreaterOrEqual(t, polls, 100)
			return e.Get(dst, key)
		},
	}
	_, err := runOnFakeClock(t, smallConfig(t, "readrandom"), engine.opener())
	require.NoError(t, err)
}

func TestTheWarmUpIsRepeatedUntilReadsSetOffNoCompaction(t *testing.T) {
	const scansEach = 10
	for compacting, wantWarmUps := range map[int64]int64{0: 1, 25: 4, 1000: maxWarmUps} {
		var scans int64
		engine := rigged{
			view: func(entries []fakeEntry) []fakeEntry {
				scans++
				return entries
			},
			status: func(Status) Status { return Status{WrittenBytes: min(scans, compacting)} },
		}
		cfg := smallConfig(t, "scan50")
		cfg.Ops, cfg.Threads, cfg.WarmUp = scansEach, 1, time.Second
		_, err := runOnFakeClock(t, cfg, engine.opener())
		require.NoError(t, err)
		assert.Equal(t, (wantWarmUps+1)*scansEach, scans)
	}
}

func TestAnEngineThatNeverSettlesFailsTheRun(t *testing.T) {
	engine := rigged{status: func(Status) Status { return Status{Busy: true} }}
	_, err := runOnFakeClock(t, smallConfig(t, "fillseq"), engine.opener())
	assert.ErrorContains(t, err, "busy")
}

func TestAnEngineErrorEndsTheRunAndKeepsEarlierResults(t *testing.T) {
	broken := errors.New("broken")
	cfg := smallConfig(t, "fillseq", "deleterandom", "readrandom")
	results, err := runOnFakeClock(t, cfg, rigged{delete: func(Engine, []byte) error { return broken }}.opener())
	assert.ErrorIs(t, err, broken)
	assert.Len(t, results, 1)
	assert.Empty(t, namesIn(t, cfg.Dir))
}

func TestCancellingStopsTheRunAndRemovesTheStore(t *testing.T) {
	cfg := smallConfig(t, "fillseq")
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		_, err := Run(ctx, cfg, slowPuts(time.Millisecond), func(p Progress) {
			assert.Less(t, p.Fraction, 0.9)
			if p.Fraction > 0.1 {
				cancel()
			}
		})
		assert.ErrorIs(t, err, context.Canceled)
	})
	assert.Empty(t, namesIn(t, cfg.Dir))
}
