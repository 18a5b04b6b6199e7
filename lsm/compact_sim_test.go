package lsm_test

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/compaction"
	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/lsm/internal/config"
	"github.com/varve/varve/lsm/internal/diskspace"
	"github.com/varve/varve/lsm/internal/scheduler"
	"github.com/varve/varve/manifest"
)

// A sizeSim is a store of any size, whose tables are only their descriptions. The
// picker, the throttle and the sizes of files and jobs are the real ones.
//
// Keys are integers, and a table holds a random share of those in its bounds. So
// merging tables needs only arithmetic. There are no value files and no deletes:
// the simulation in package compaction has those, with real entries.
type sizeSim struct {
	t          *testing.T
	cfg        *config.Config
	v          *manifest.Version
	entryBytes int64
	throttle   scheduler.Throttle
	running    []*simJob
	oneJob     bool // at a time, whatever the limits

	// A writer offers writerSpeed bytes for each byte that a compaction reads.
	writerSpeed   int64
	memtableBytes int64
	unflushed     int64
	flushesLeft   int
	nextFlush     func() keyStretch

	written, rewritten int64 // by flushes and loads; by compactions
	wait, longestWait  int64 // the bytes that compactions read while a write is held
	jobs, deepest      int
	mostRunning        int
}

// A keyStretch holds a share of the keys in [start, end).
type keyStretch struct {
	start, end int64
	share      float64
}

func (s keyStretch) keys() float64 { return s.share * float64(s.end-s.start) }

func simKey(n int64) []byte      { return binary.BigEndian.AppendUint64(nil, uint64(n)) }
func simNumber(key []byte) int64 { return int64(binary.BigEndian.Uint64(key)) + int64(len(key)-8) }

// stretchesOf returns the parts of tables that lie in [start, end).
func stretchesOf(tables []*manifest.Table, start, end int64) (all []keyStretch) {
	for _, t := range tables {
		from, to := simNumber(t.Smallest), simNumber(t.Largest)+1
		if from < end && to > start {
			all = append(all, keyStretch{max(from, start), min(to, end), min(float64(t.Keys)/float64(to-from), 1)})
		}
	}
	return all
}

// unionOf returns disjoint stretches, in order, with the keys of all the given ones.
func unionOf(stretches []keyStretch) (union []keyStretch) {
	var edges []int64
	for _, s := range stretches {
		edges = append(edges, s.start, s.end)
	}
	slices.Sort(edges)
	edges = slices.Compact(edges)
	shares := make([]float64, len(edges))
	for _, s := range stretches {
		for i, _ := slices.BinarySearch(edges, s.start); edges[i] < s.end; i++ {
			shares[i] += s.share * (1 - shares[i])
		}
	}
	for i, share := range shares {
		if share > 0 {
			union = append(union, keyStretch{edges[i], edges[i+1], share})
		}
	}
	return union
}

// write cuts disjoint stretches into tables that lie over the older runs.
func (s *sizeSim) write(stretches []keyStretch, p compaction.Policy, oneTable bool, older []manifest.Run) (run manifest.Run) {
	fullKeys := float64(min(p.TableBytes/s.entryBytes, int64(p.TableKeys)))
	if oneTable {
		fullKeys = math.MaxInt64
	}
	var start int64
	var keys float64
	finish := func(end int64) {
		t := &manifest.Table{File: manifest.File{Number: s.v.NextNumber + uint64(len(run)), ID: 1}}
		t.Smallest, t.Largest, t.MinSeq, t.MaxSeq = simKey(start), simKey(end-1), 1, 1
		t.Keys = max(int64(math.Round(keys)), 1)
		t.Entries, t.Size = t.Keys, t.Keys*s.entryBytes
		var under []keyStretch
		for _, run := range older {
			under = append(under, stretchesOf(run.Overlapping(t.Smallest, t.Largest), start, end)...)
		}
		for _, part := range unionOf(under) {
			t.HiddenBytes += int64(part.keys() * float64(t.Size) / float64(end-start))
		}
		run, keys = append(run, t), 0
	}
	for _, part := range stretches {
		for part.start < part.end {
			if keys == 0 {
				start = part.start
			}
			if keys+part.keys() < fullKeys {
				keys += part.keys()
				break
			}
			part.start = min(part.start+int64((fullKeys-keys)/part.share)+1, part.end)
			keys = fullKeys
			finish(part.start)
		}
	}
	if keys > 0 {
		finish(stretches[len(stretches)-1].end)
	}
	return run
}

func (s *sizeSim) apply(edit manifest.Edit) {
	var err error
	s.v, err = s.v.Apply(edit)
	require.NoError(s.t, err)
	s.throttle.Shape = scheduler.ShapeOf(s.v, s.memtableBytes)
	s.deepest = max(s.deepest, s.throttle.Level0Runs)
}

// addRun puts a flush or a load on top of level 0.
func (s *sizeSim) addRun(keys keyStretch) {
	bytes := int64(keys.keys()) * s.entryBytes
	s.written += bytes
	s.apply(manifest.Edit{Tables: s.write([]keyStretch{keys}, s.policy(bytes), false, s.v.Runs())})
}

func (s *sizeSim) flush() {
	s.unflushed, s.flushesLeft = 0, s.flushesLeft-1
	s.addRun(s.nextFlush())
}

// writeDuring lets the writer go on while a compaction reads some bytes.
func (s *sizeSim) writeDuring(bytes int64) {
	const progressBytes, writeBytes = 64 << 10, 32 << 10
	s.throttle.Compacting = true
	for ; bytes > 0 && s.flushesLeft > 0; bytes -= progressBytes {
		s.throttle.Compacted(progressBytes)
		s.wait += progressBytes
		s.longestWait = max(s.longestWait, s.wait)
		for range s.writerSpeed * progressBytes / writeBytes {
			if s.flushesLeft == 0 || s.throttle.Holds(0) || s.unflushed == 0 && !s.throttle.Shallow() {
				break
			}
			s.throttle.Wrote(writeBytes)
			s.unflushed, s.wait = s.unflushed+writeBytes, 0
			if s.unflushed >= s.memtableBytes {
				s.flush()
			}
		}
	}
	s.throttle.Compacting = false
}

func tableNumbers(tables []*manifest.Table) (numbers []uint64) {
	for _, t := range tables {
		numbers = append(numbers, t.Number)
	}
	return numbers
}

// A simJob is a job that is under way.
type simJob struct {
	*compaction.Job
	policy    compaction.Policy
	bytesLeft int64
}

// compact starts the jobs that it can, lets all the running ones read a while, and reports
// whether there was any.
func (s *sizeSim) compact(mood compaction.Mood) (worked bool) {
	for s.hasRoomForAJob() && s.startJob(mood) {
		worked = true
		if len(s.running) == 0 {
			return true // It was a move.
		}
	}
	if len(s.running) == 0 {
		return worked
	}
	// The jobs read at one speed, until one ends or writers may have made another due.
	bytes := 4 * s.memtableBytes
	for _, job := range s.running {
		bytes = min(bytes, job.bytesLeft)
	}
	s.writeDuring(bytes * int64(len(s.running)))
	for _, job := range s.running {
		job.bytesLeft -= bytes
		if job.bytesLeft == 0 {
			s.commit(job.Job, job.policy)
		}
	}
	s.running = slices.DeleteFunc(s.running, func(job *simJob) bool { return job.bytesLeft == 0 })
	return true
}

func (s *sizeSim) hasRoomForAJob() bool {
	return len(s.running) == 0 || !s.oneJob && len(s.running) < s.throttle.JobLimits(s.cfg).Jobs
}

// startJob reports whether there was a job to start. A move is done at once.
func (s *sizeSim) startJob(mood compaction.Mood) bool {
	p := s.policy(0)
	p.Mood, p.OldestSeq = mood, kv.MaxSeq
	for _, running := range s.running {
		p.Running = append(p.Running, running.Job)
	}
	job := compaction.Pick(s.v, p)
	if job == nil {
		return false
	}
	s.jobs++
	require.Less(s.t, s.jobs, 100_000, "background work does not end")
	if job.Move {
		s.apply(manifest.Edit{Remove: tableNumbers(job.Upper), Level: job.To, Tables: job.Upper})
		return true
	}
	// Only where tables reach their absolute limit is that more than the budget's share.
	jobBytes := slices.Concat(job.Lower, job.Upper).Bytes()
	require.LessOrEqual(s.t, jobBytes, max(90*s.memtableBytes, 17*p.TableBytes), "a job to level %d", job.To)
	require.LessOrEqual(s.t, p.TableBytes, min(max(16*s.memtableBytes, s.v.TableBytes()/4096), 128<<20))
	s.running = append(s.running, &simJob{job, p, jobBytes})
	s.mostRunning = max(s.mostRunning, len(s.running))
	return true
}

// commit replaces the inputs of a job that is not a move.
func (s *sizeSim) commit(job *compaction.Job, p compaction.Policy) {
	inputs := slices.Concat(job.Upper, job.Lower)
	edit := manifest.Edit{Remove: tableNumbers(inputs), Level: job.To}
	end := int64(math.MaxInt64)
	if job.End != nil {
		end = simNumber(job.End)
	}
	older := s.v.Deeper[job.To+1:]
	var newer []*manifest.Table
	if job.To == 0 {
		first := slices.Index(s.v.Level0, job.Upper[0])
		older, newer = append(manifest.Stack(s.v.Level0[:first]), older...), s.v.Level0[first+len(job.Upper):]
	}
	output := s.write(unionOf(stretchesOf(inputs, 0, end)), p, job.Join, older)
	edit.Remove, edit.Tables = slices.Concat(edit.Remove, tableNumbers(newer)), slices.Concat(output, newer)
	s.apply(edit)
	s.rewritten += output.Bytes()
	if job.End != nil {
		rest := s.write(stretchesOf(job.Upper, end, math.MaxInt64), p, false, s.v.Deeper[job.To:])
		s.apply(manifest.Edit{Level: job.To - 1, Tables: rest})
		s.rewritten += rest.Bytes()
	}
}

// step does a job or, if there is none, a flush.
func (s *sizeSim) step() {
	if !s.compact(compaction.Busy) && s.flushesLeft > 0 {
		s.wait = 0
		s.flush()
	}
}

// load adds keys as Loader.Commit does, while the writer goes on.
func (s *sizeSim) load(keys keyStretch) {
	for !s.throttle.AdmitsLoad() {
		require.True(s.t, s.compact(compaction.Busy), "a load waits for work that nobody does")
	}
	s.addRun(keys)
}

// A sizeSimCase is a machine, a store, and what is done to it.
type sizeSimCase struct {
	Cores                          int
	Budget, StoreBytes, EntryBytes int64
	Sparseness                     int64 // possible keys for each stored one; one means that all writes overwrite
	Pattern                        string
	Flushes, Loads                 int
	LoadBytes, WriterSpeed         int64
	OneJob                         bool
}

func drawSizeSimCase(rng *rand.Rand) sizeSimCase {
	logUniform := func(low, high int64) int64 {
		return int64(float64(low) * math.Pow(float64(high)/float64(low), rng.Float64()))
	}
	return sizeSimCase{
		Cores:       seeds.Pick(rng, 1, 2, 4, 8, 16, 64),
		Budget:      4 << 20 << rng.IntN(15),
		StoreBytes:  logUniform(1<<20, 1<<40),
		EntryBytes:  seeds.Pick[int64](rng, 4, 20, 120, 900),
		Sparseness:  seeds.Pick[int64](rng, 1, 3, 1<<16),
		Pattern:     seeds.Pick(rng, "random", "random", "append", "hot range", "tiny"),
		Flushes:     seeds.Pick(rng, 30, 150),
		Loads:       seeds.Pick(rng, 0, 1, 3, 40),
		LoadBytes:   logUniform(4<<10, 256<<30),
		WriterSpeed: seeds.Pick[int64](rng, 1, 8),
	}
}

func (c sizeSimCase) run(t *testing.T, rng *rand.Rand) *sizeSim {
	cfg := config.New(config.Settings{MemoryBudget: c.Budget}, lsm.LargeMachine(c.Cores))
	s := &sizeSim{t: t, cfg: cfg, v: &manifest.Version{NextNumber: 1}, entryBytes: c.EntryBytes, writerSpeed: c.WriterSpeed, oneJob: c.OneJob}
	first := s.policy(0)
	s.memtableBytes = first.MemtableBytes
	// Tables are also cut by their keys, and the simulation is slow beyond so many tables.
	maxKeys := 8192 * int64(first.TableKeys)
	storeKeys := min(c.StoreBytes/c.EntryBytes, maxKeys)
	loadKeys := min(c.LoadBytes/c.EntryBytes, maxKeys/8) / int64(max(c.Loads, 1))
	flushKeys := s.memtableBytes / (c.EntryBytes + 40) // which is about what a memtable adds to each
	keySpace := max(storeKeys, loadKeys, flushKeys) * c.Sparseness
	spread := func(keys, start, end int64) keyStretch {
		return keyStretch{start, end, min(float64(max(keys, 1))/float64(end-start), 1)}
	}
	appended := keySpace
	s.nextFlush = func() keyStretch {
		switch c.Pattern {
		case "append":
			appended += flushKeys
			return spread(flushKeys, appended-flushKeys, appended)
		case "hot range":
			return spread(flushKeys, keySpace/2, keySpace/2+keySpace/50+1)
		case "tiny":
			return spread(100, 0, keySpace)
		}
		return spread(flushKeys, 0, keySpace)
	}

	s.addRun(spread(storeKeys, 0, keySpace))
	for s.compact(compaction.Idle) {
	}
	require.Zero(t, s.rewritten, "a load into an empty store is only moved")
	storeBytes := s.written
	s.written, s.flushesLeft = 0, c.Flushes
	for i := range c.Loads {
		for s.flushesLeft > c.Flushes*(c.Loads-i)/(c.Loads+1) {
			s.step()
		}
		start := seeds.Pick(rng, 0, rng.Int64N(keySpace))
		s.load(spread(loadKeys, start, keySpace))
	}
	for s.flushesLeft > 0 {
		s.step()
	}
	for s.compact(compaction.Idle) {
	}

	p := s.policy(0)
	fullTables := s.v.TableBytes() / min(p.TableBytes, int64(p.TableKeys)*c.EntryBytes)
	tableCount := int64(len(slices.Concat(s.v.Runs()...)))
	amplification := float64(s.rewritten) / float64(s.written)
	t.Logf("%+v: %d jobs, %d at once, %d tables, %d runs at most, write amplification %.1f, longest wait %d KiB",
		c, s.jobs, s.mostRunning, tableCount, s.deepest, amplification, s.longestWait>>10)
	require.Less(t, tableCount, 4*fullTables+100)
	require.LessOrEqual(t, s.longestWait, int64(32<<20))
	// Each level in use may rewrite a byte a few times, and an idle store tidies up.
	levels := 1 + math.Log(max(float64(storeBytes+s.written)/float64(s.memtableBytes), 1))/math.Log(4)
	require.Less(t, amplification, 12+6*levels)
	census := compaction.Count(s.v, compaction.Policy{OldestSeq: kv.MaxSeq})
	require.LessOrEqual(t, census.TableGarbage, census.Bytes/8)
	return s
}

// A job that starts beside another has less choice, and levels that are drained sooner take
// smaller batches. Either could cost more in rewriting than the overlap gains.
func TestJobsThatRunSideBySideWriteLittleMoreThanOneAtATime(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes hundreds of flushes for the levels to reach a steady state")
	}
	t.Parallel()
	c := sizeSimCase{
		Cores: 16, Budget: 512 << 20, StoreBytes: 64 << 30, EntryBytes: 900, Sparseness: 1 << 16,
		Pattern: "random", Flushes: 400, WriterSpeed: 8,
	}
	sideBySide := c.run(t, rand.New(rand.NewPCG(1, 0)))
	c.OneJob = true
	oneAtATime := c.run(t, rand.New(rand.NewPCG(1, 0)))
	require.GreaterOrEqual(t, sideBySide.mostRunning, 4)
	require.Less(t, float64(sideBySide.rewritten), 1.1*float64(oneAtATime.rewritten))
}

func TestCompactionKeepsItsBoundsAtAnySizeOnAnyMachine(t *testing.T) {
	eachSeed(t, 40, func(t *testing.T, seed uint64) {
		rng := rand.New(rand.NewPCG(seed, 0))
		c := drawSizeSimCase(rng)
		if c.Loads > 0 && c.LoadBytes > 128*c.Budget && *longFlag == 0 && *seedFlag == 0 {
			t.Skip("a load so far beyond the budget takes seconds to simulate; -long has those")
		}
		c.run(t, rng)
	})
}

func TestCompactionKeepsItsBoundsInATerabyte(t *testing.T) {
	t.Parallel()
	for _, budget := range []int64{4 << 20, 256 << 20, 64 << 30} {
		if testing.Short() && budget > 4<<20 {
			continue
		}
		c := sizeSimCase{
			Cores: 64, Budget: budget, StoreBytes: 1 << 40, EntryBytes: 900, Sparseness: 3,
			Pattern: "random", Flushes: effort(60), Loads: 1, LoadBytes: min(64*budget, 4<<30), WriterSpeed: 8,
		}
		t.Run(fmt.Sprint(budget>>20, " MiB"), func(t *testing.T) { c.run(t, rand.New(rand.NewPCG(1, 0))) })
	}
}

// policy returns that of the store, when it is about to gain some bytes, on an endless disk.
func (s *sizeSim) policy(gain int64) compaction.Policy {
	return s.cfg.Policy(s.cfg.FileSizesFor(s.v, gain, diskspace.UnlimitedBytes))
}
