package workload

import (
	"cmp"
	"iter"
	"slices"
)

// A dataKind says what a workload's store holds.
type dataKind int

const (
	plainData dataKind = iota // Config.Keys values of Config.ValueSize
	largeData                 // a tenth as many values, of 4 KiB
	smallData                 // one key for each operation
	treeData                  // the files under Config.Files
)

// maxDefaultOps keeps a large store from making every workload long as well.
const maxDefaultOps = 2_000_000

// A workload is one entry of the catalog.
type workload struct {
	name, about string
	plan        planner
	warmUp      planner // replaces plan in the warm-up, if a trial run would change what is measured
	data        dataKind
	fresh       bool  // starts from an empty store, not from a full one
	synced      bool  // syncs every write, whatever Config.Sync says
	threads     int   // the default number of threads
	pinned      bool  // ignores Config.Threads
	keysPerOp   int64 // divides the default number of operations, where each is expensive
	maxKeys     int64 // caps the default size of smallData

	cold         bool // runs as under Config.Cold
	transactions bool // needs EngineOptions.Transactions
	latency      bool // bench/ reports a latency of it, so each operation is always timed
}

// A planner prepares a task of ops operations on a store.
type planner func(s *store, cfg *Config, ops int64) task

// catalog lists the workloads in the order in which Schedule runs them. Reads come
// straight after the random fill, and before anything that changes its store.
var catalog = []workload{
	{name: "fillseq", about: "single puts, in key order", plan: fill(false, 1), fresh: true, threads: 1},
	{name: "fillbatch", about: "batches of 1,000 puts, in random order", plan: fill(true, batchLen), fresh: true, threads: 1},
	{name: "fillload", about: "one bulk load, in random order", plan: fillLoad, fresh: true, threads: 1, pinned: true},
	{name: "fillrandom", about: "single puts, in random order", plan: fill(true, 1), fresh: true, threads: 1, latency: true},
	{name: "readrandom", about: "uniform gets", plan: mix{get: 100}.plan, threads: 2},
	{name: "readzipf", about: "skewed gets", plan: mix{get: 100, skew: zipfian}.plan, threads: 2},
	{name: "readmissing", about: "gets of absent keys inside the key range", plan: mix{getMissing: 100}.plan, threads: 2},
	{name: "seekrandom", about: "a new iterator, a seek and one entry", plan: seek(1), threads: 2, keysPerOp: 4},
	{name: "seekmissing", about: "a new iterator over a prefix that no key has", plan: seekMissing, threads: 2},
	{name: "scan50", about: "a new iterator, a seek and 50 entries", plan: seek(shortScanLen), threads: 2, keysPerOp: 10},
	{name: "scanall", about: "one full scan, the same as readseq", plan: scanAll(forward), threads: 1},
	{name: "readseq", about: "one full scan, forward", plan: scanAll(forward), threads: 1},
	{name: "readreverse", about: "one full scan, backward", plan: scanAll(backward), threads: 1},
	{name: "ycsbc", about: "YCSB C: skewed gets", plan: mix{get: 100, skew: zipfian}.plan, threads: 2},
	{name: "readcold", about: "uniform gets, with nothing in the page cache (Linux only)", plan: mix{get: 100}.plan, threads: 2, keysPerOp: 200, cold: true},
	{name: "snapshotscan", about: "scan50 of an old snapshot, while one more thread overwrites flat out", plan: scanOldSnapshot, threads: 1, keysPerOp: 10, warmUp: seek(shortScanLen)},
	{name: "mixed50", about: "skewed, half gets and half puts", plan: mix{get: 50, update: 50, skew: zipfian}.plan, threads: 2},
	{name: "ycsba", about: "YCSB A: skewed, 50% gets, 50% updates", plan: mix{get: 50, update: 50, skew: zipfian}.plan, threads: 2},
	{name: "ycsbb", about: "YCSB B: skewed, 95% gets, 5% updates", plan: mix{get: 95, update: 5, skew: zipfian}.plan, threads: 2},
	{name: "ycsbf", about: "YCSB F: skewed, 50% gets, 50% a get and a put of one key", plan: mix{get: 50, modify: 50, skew: zipfian}.plan, threads: 2},
	{name: "ycsbd", about: "YCSB D: 95% gets of recent keys, 5% inserts", plan: mix{get: 95, insert: 5, skew: latest}.plan, threads: 2},
	{name: "ycsbe", about: "YCSB E: skewed, 95% scans of 1 to 100 entries, 5% inserts", plan: mix{scan: 95, insert: 5, skew: zipfian}.plan, threads: 2, keysPerOp: 10},
	{name: "readwhilewriting", about: "uniform gets, while one more thread overwrites flat out", plan: readWhileWriting, threads: 2, latency: true},
	{name: "txn", about: "a transaction of four uniform gets and puts of two of those keys", plan: transact, threads: 2, keysPerOp: 4, transactions: true},
	{name: "overwrite", about: "uniform puts over existing keys", plan: mix{update: 100}.plan, threads: 1},
	{name: "deleterandom", about: "uniform deletes", plan: mix{remove: 100}.plan, threads: 1},
	{name: "fill4k", about: "fillrandom with a tenth of the keys and 4 KiB values", plan: fill(true, 1), data: largeData, fresh: true, threads: 1},
	{name: "read4k", about: "uniform gets of 4 KiB values", plan: mix{get: 100}.plan, data: largeData, threads: 2},
	{name: "fillsync", about: "synced puts, in random order", plan: fill(true, 1), data: smallData, fresh: true, synced: true, threads: 1, keysPerOp: 1000},
	{name: "sync1", about: "fillsync with one writer", plan: fill(true, 1), data: smallData, fresh: true, synced: true, threads: 1, pinned: true, keysPerOp: 1000},
	{name: "sync64", about: "fillsync with 64 writers", plan: fill(true, 1), data: smallData, fresh: true, synced: true, threads: 64, pinned: true, keysPerOp: 50},
	{name: "queue", about: "push, read the first key, delete it", plan: queue, data: smallData, fresh: true, threads: 1, pinned: true, keysPerOp: 250},
	{name: "firstscan", about: "one scan of 50 entries, straight after 300,000 random puts", plan: firstScan, data: smallData, fresh: true, threads: 1, pinned: true, maxKeys: 300_000, latency: true},
	{name: "crash", about: "a short random fill, and an open of what a kill would leave", plan: crashFill, data: smallData, fresh: true, threads: 1, keysPerOp: 20},
	{name: "filesload", about: "a put of each file and each line of a tree", plan: loadFiles, data: treeData, fresh: true, threads: 1},
	{name: "filesget", about: "a get of each file and each line, in random order", plan: getFiles, data: treeData, threads: 2},
	{name: "filesscan", about: "a prefix scan of each directory's files and each file's lines", plan: scanFiles, data: treeData, threads: 2},
}

// Catalog yields the name and description of each workload.
func Catalog() iter.Seq2[string, string] {
	return func(yield func(name, about string) bool) {
		for _, w := range catalog {
			if !yield(w.name, w.about) {
				return
			}
		}
	}
}

// Schedule puts the named workloads in the catalog's order, once each. It adds
// fillrandom if the reads would otherwise run on the store of fillseq or fillload, so
// that they measure the same shape of tree whichever other workloads were chosen.
func Schedule(names []string) []string {
	var order []string
	var hasFill, hasRead bool
	for _, w := range catalog {
		if !slices.Contains(names, w.name) {
			continue
		}
		if w.data == plainData && !w.fresh && hasFill && !hasRead {
			filledAtRandom := slices.Contains(order, "fillrandom") || order[len(order)-1] == "fillbatch"
			if !filledAtRandom {
				order = append(order, "fillrandom")
			}
		}
		order = append(order, w.name)
		hasFill = hasFill || w.fresh
		hasRead = hasRead || !w.fresh
	}
	return order
}

func find(name string) (workload, bool) {
	i := slices.IndexFunc(catalog, func(w workload) bool { return w.name == name })
	if i < 0 {
		return workload{}, false
	}
	return catalog[i], true
}

// A dataset describes a store's contents. Consecutive workloads with equal datasets
// share a store.
type dataset struct {
	kind      dataKind
	keys      int64
	valueSize int
	sync      string
}

// size returns the dataset that w needs, and its number of operations.
func (w workload) size(cfg *Config) (d dataset, ops int64) {
	d = dataset{kind: w.data, keys: cfg.Keys, valueSize: int(cfg.ValueSize), sync: cfg.Sync}
	if w.synced {
		d.sync = "always"
	}
	keysPerOp := max(w.keysPerOp, 1)
	switch {
	case w.data == largeData:
		d.keys = max(d.keys/10, 1)
		d.valueSize = 4 << 10
	case w.data == smallData && cfg.Duration == 0:
		d.keys = cmp.Or(cfg.Ops, max(d.keys/keysPerOp, 1))
	}
	if w.maxKeys > 0 && cfg.Ops == 0 {
		d.keys = min(d.keys, w.maxKeys)
	}
	switch {
	case w.fresh:
		return d, d.keys
	case cfg.runsByTime():
		return d, unlimited
	}
	return d, cmp.Or(cfg.Ops, max(min(d.keys, maxDefaultOps)/keysPerOp, 1))
}

func (w workload) threadCount(cfg *Config) int {
	if w.pinned {
		return w.threads
	}
	return cmp.Or(cfg.Threads, w.threads)
}
