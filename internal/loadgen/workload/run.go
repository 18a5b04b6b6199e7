package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
)

// Progress says what a run is doing.
type Progress struct {
	Workload      string
	Number, Total int     // of the workload, from 1
	Phase         string  // "loading", "running" or "settling"
	Fraction      float64 // of the phase
}

// Run runs cfg's workloads in order, and stops at the first error or wrong
// answer, or when ctx ends. It returns the results of those that finished. It
// calls progress, if not nil, from one goroutine at a time.
func Run(ctx context.Context, cfg Config, open Opener, progress func(Progress)) (results []Result, err error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	r := &runner{cfg: &cfg, open: open, progress: progress, seeds: random(scramble(cfg.Seed))}
	if cfg.Files != "" {
		if r.tree, err = readTree(ctx, cfg.Files); err != nil {
			return nil, err
		}
	}
	scratch, err := NewScratch(cfg.Dir)
	if err != nil {
		return nil, err
	}
	r.dir = scratch.Path
	defer func() {
		err = cmp.Or(err, r.store.close())
		if !cfg.Keep {
			err = errors.Join(err, scratch.Remove())
		}
	}()

	workloads := cfg.workloads()
	for i, w := range workloads {
		r.at = Progress{Workload: w.name, Number: i + 1, Total: len(workloads)}
		result, err := r.run(ctx, w, workloads[i+1:])
		if err != nil {
			return results, fmt.Errorf("%s: %w", w.name, err)
		}
		results = append(results, result)
	}
	return results, nil
}

// A runner runs the workloads in turn. It keeps one store open, and reuses it for as
// long as it suits them.
type runner struct {
	cfg      *Config
	open     Opener
	dir      string
	tree     *tree
	store    *store
	seeds    random
	progress func(Progress)
	at       Progress
}

// run gives w a store that suits it, warms that up or evicts it as configured, and
// measures w. The workloads in rest will follow it.
func (r *runner) run(ctx context.Context, w workload, rest []workload) (Result, error) {
	data, ops := w.size(r.cfg)
	if err := r.provideStore(ctx, w, data); err != nil {
		return Result{}, err
	}
	if err := r.warmUp(ctx, w, ops); err != nil {
		return Result{}, err
	}
	m := r.newMeasurement(w, ops)
	m.skipSettling = r.cfg.Brief && !slices.Contains(r.cfg.NeedCosts, w.name) && !r.reusesStore(rest)
	if w.cold || r.cfg.Cold && !m.writes {
		if err := r.store.reopenCold(); err != nil {
			return Result{}, err
		}
	}
	result, err := r.measure(ctx, "running", m)
	result.Name = w.name
	result.About = w.about
	return result, err
}

// provideStore leaves r.store open with the options that w needs, and either empty or
// filled with data.
func (r *runner) provideStore(ctx context.Context, w workload, data dataset) error {
	if w.fresh || r.store == nil || r.store.data != data || !r.store.whole {
		if err := r.replaceStore(data); err != nil {
			return err
		}
		if !w.fresh {
			if err := r.load(ctx); err != nil {
				return err
			}
		}
	}
	options := r.store.options
	options.Unmapped = r.cfg.Cold || w.cold
	options.Transactions = w.transactions
	if options == r.store.options {
		return nil
	}
	r.store.options = options
	return r.store.reopen()
}

// reusesStore reports whether the first of the workloads would run on the present store.
func (r *runner) reusesStore(workloads []workload) bool {
	if len(workloads) == 0 || workloads[0].fresh {
		return false
	}
	data, _ := workloads[0].size(r.cfg)
	return data == r.store.data
}

// newMeasurement plans the timed run of w on the present store.
func (r *runner) newMeasurement(w workload, ops int64) *measurement {
	cfg := r.cfg
	m := &measurement{task: w.plan(r.store, cfg, ops), threads: w.threadCount(cfg), duration: cfg.Duration, rate: cfg.Rate}
	if w.fresh && w.data != smallData {
		m.duration = cmp.Or(m.duration, cfg.FillLimit)
	} else if m.opsEach == 0 || cfg.Cached {
		m.duration = cmp.Or(m.duration, cfg.Limit)
	}
	if cfg.Brief && !w.latency {
		m.groupSteps()
	}
	if cfg.ProfilePrefix != "" {
		m.profilePath = cfg.ProfilePrefix + w.name + ".pprof"
	}
	return m
}

// maxWarmUps bounds the wait for compactions that reads set off.
const maxWarmUps = 20

// warmUp runs w untimed, since a store that has been reopened has empty caches, and
// the system may have dropped pages that lay idle. In goleveldb and Pebble, reads also set
// off compactions, which slow them until they end. A workload that only reads is therefore
// repeated until the engine stays idle throughout.
func (r *runner) warmUp(ctx context.Context, w workload, ops int64) error {
	if r.cfg.WarmUp == 0 || r.cfg.Cold || w.cold || w.fresh {
		return nil
	}
	if err := r.store.warm(r.cfg.Cached); err != nil {
		return err
	}
	plan := w.plan
	if w.warmUp != nil {
		plan = w.warmUp
	}
	t := plan(r.store, r.cfg, ops)
	// A full scan, which has opsEach set, gains nothing from another unless the cache holds
	// the store.
	if t.opsEach > 0 && !r.cfg.Cached {
		return nil
	}
	for range maxWarmUps {
		before, err := r.store.engine.Status()
		if err != nil {
			return err
		}
		m := &measurement{task: t, threads: w.threadCount(r.cfg), duration: r.cfg.WarmUp, progress: func(float64) {}}
		if _, err := m.run(ctx, r.store); err != nil || t.writes {
			return err
		}
		after, err := r.store.engine.Status()
		if err != nil || !after.Busy && after.WrittenBytes == before.WrittenBytes {
			return err
		}
	}
	return nil
}

// replaceStore deletes the current store and opens an empty one for data.
func (r *runner) replaceStore(data dataset) error {
	if err := r.store.close(); err != nil {
		return err
	}
	if err := emptyOut(r.dir); err != nil {
		return err
	}
	cfg := r.cfg
	m := newModel(data.keys, cfg.Seed)
	options := EngineOptions{MemoryBytes: int64(cfg.Memory), Sync: data.sync, Compression: cfg.Compression, Unmapped: cfg.Cold}
	r.store = &store{
		dir: r.dir, opener: r.open, options: options,
		data: data, model: m, tree: r.tree, seeds: &r.seeds,
		keys:   newKeyWriter(cfg.KeyShape, m.slots),
		values: newValuePool(data.valueSize, cfg.CompressRatio, cfg.Seed),
	}
	return r.store.open()
}

func emptyOut(dir string) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	return os.Mkdir(dir, 0o700)
}

// load fills the store for a workload that does not follow a suitable fill.
func (r *runner) load(ctx context.Context) error {
	const maxBatchBytes = 1 << 20
	data := r.store.data
	plan := fill(true, int64(min(batchLen, maxBatchBytes/(data.valueSize+1))))
	if data.kind == treeData {
		plan = loadFiles
	} else if r.cfg.FillLimit > 0 {
		plan = fillLoad
	}
	_, err := r.measure(ctx, "loading", &measurement{task: plan(r.store, r.cfg, data.keys), threads: 1})
	return err
}

// measure runs m, and adds the disk's and the store's figures to its result. After
// writes, it also reopens the store, waits for compactions and checks some keys.
func (r *runner) measure(ctx context.Context, phase string, m *measurement) (Result, error) {
	s := r.store
	m.progress = func(fraction float64) { r.report(phase, fraction) }
	m.progress(0)
	// Collecting now keeps a workload from paying for the garbage of the one before.
	debug.FreeOSMemory()
	meter, err := s.startMeter()
	if err != nil {
		return Result{}, err
	}
	read := kernelReadBytes()
	result, err := m.runProfiled(ctx, s)
	result.DiskReadBytes = kernelReadBytes() - read
	if err == nil && m.crash {
		before := kernelWrittenBytes()
		result.Open, err = s.timeRecovery()
		// The copy that was recovered is no part of the workload's writes.
		meter.kernel += kernelWrittenBytes() - before
	}
	if err != nil {
		return result, err
	}
	if !m.writes {
		err = s.recordSize(&result)
		return result, err
	}
	r.report("settling", 1)
	if m.skipSettling {
		err = s.reopen()
	} else {
		err = s.countWrites(ctx, meter, &result)
	}
	if err != nil {
		return result, err
	}
	err = cmp.Or(s.recordSize(&result), s.spotCheck())
	return result, err
}

func (r *runner) report(phase string, fraction float64) {
	if r.progress != nil {
		r.at.Phase = phase
		r.at.Fraction = fraction
		r.progress(r.at)
	}
}
