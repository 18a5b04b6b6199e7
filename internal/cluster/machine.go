package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/lsm"
)

var progressKey = []byte("mprogress") // the index and the time of the last entry applied

// A machine is Raft's state machine: the data, and how far it has come.
//
// The data may be ahead of what Raft takes to be applied, after a restart or a
// snapshot. Those entries are committed, so they are simply passed over.
type machine struct {
	life   context.Context
	cfg    *Config
	memory int64

	data         atomic.Pointer[data]
	applied      atomic.Uint64
	appliedBytes atomic.Int64 // since the start
	stuck        atomic.Pointer[error]

	mu sync.Mutex // held to apply an entry, and to replace the data
}

// data is an open data directory.
type data struct {
	number uint64
	db     *lsm.DB
	store  *commands.Store
	// now is the store's clock. It moves as an entry is applied and at no other
	// time, so nothing expires, or is compacted away, that a later entry can see.
	now atomic.Int64
}

func (m *machine) openData(dir string, mustExist bool) (d *data, applied uint64, err error) {
	d = new(data)
	d.db, err = lsm.Open(dir, &lsm.Options{
		MemoryBudget: m.memory, Sync: lsm.SyncNever, MustExist: mustExist, Logger: m.cfg.Logger, FS: m.cfg.FS,
		PlainLogWrites: true, // a frozen disk must not stop the goroutines that answer heartbeats
		Now:            func() time.Time { return time.UnixMilli(d.now.Load()) },
	})
	if err != nil {
		return nil, 0, err
	}
	applied, now, err := readProgress(d.db)
	if err != nil {
		return nil, 0, errors.Join(err, d.db.Close())
	}
	d.now.Store(now)
	d.store = commands.NewStore(d.db, []byte(ClientPrefix), d.now.Load)
	d.store.GrownBytes = MaxCommandBytes // a larger one would hold up the log for longer than an election
	return d, applied, nil
}

func readProgress(db *lsm.DB) (applied uint64, now int64, err error) {
	stored, err := db.Get(progressKey)
	if errors.Is(err, lsm.ErrNotFound) {
		err = nil
	}
	d := wire.Decoder{Rest: stored}
	return d.Uvarint(), int64(d.Uvarint()), err
}

// openMachine clears away what an earlier run left half done. A node that is fresh
// may have half a seed.
func openMachine(life context.Context, cfg *Config, memory int64, fresh bool) (*machine, error) {
	m := &machine{life: life, cfg: cfg, memory: memory}
	numbers, err := dataNumbers(cfg.FS, cfg.Dir)
	if err != nil {
		return nil, err
	}
	newest := slices.Max(append(numbers, 0))
	if err := cfg.makeSubdir(dataDir(cfg.Dir, newest)); err != nil {
		return nil, err
	}
	d, applied, err := m.openData(dataDir(cfg.Dir, newest), newest > 0)
	if err != nil {
		return nil, err
	}
	d.number = newest
	m.data.Store(d)
	m.applied.Store(applied)
	if fresh && applied > firstIndex {
		return m, fmt.Errorf("%s has a member's data but has lost its log; save the data with varve backup if you need it, then empty the directory", cfg.Dir)
	} else if fresh {
		m.applied.Store(0)
		err = errors.Join(d.db.DeleteRange(lsm.Range{}), d.db.Sync())
	}
	// Opening has made the newest one's name durable.
	for _, number := range numbers {
		if number != newest {
			err = cmp.Or(err, removeDir(cfg.FS, dataDir(cfg.Dir, number)))
		}
	}
	return m, cmp.Or(err, removeDir(cfg.FS, filepath.Join(cfg.Dir, scratchDir)))
}

// begin makes the data that of a cluster's first snapshot.
func (m *machine) begin() error {
	db := m.data.Load().db
	err := cmp.Or(db.Put(progressKey, wire.AppendUvarints(nil, firstIndex, 0)), db.Sync())
	if err == nil {
		m.applied.Store(firstIndex)
	}
	return err
}

func (m *machine) close() error {
	if m == nil {
		return nil
	}
	return m.data.Load().db.Close()
}

func (m *machine) problem() error { return *cmp.Or(m.stuck.Load(), new(error)) }

// An outcome is what applying an entry came to.
type outcome struct {
	term     uint64
	requests []*commands.Request // with their answers
}

// Apply returns an *outcome, or nil if it did nothing. No entry may be left out, so
// it tries for as long as the node lives, and after that applies no other.
func (m *machine) Apply(l *raft.Log) any {
	for m.life.Err() == nil {
		o, err := m.apply(l)
		if err == nil {
			m.stuck.Store(nil)
			return o
		}
		if err = fmt.Errorf("cannot apply entry %d: %w", l.Index, err); m.stuck.Swap(&err) == nil {
			m.cfg.Logger.Error("this node has stopped applying, and keeps trying", "error", err)
		}
		pause(m.life, electionTime)
	}
	return nil
}

func (m *machine) apply(l *raft.Log) (*outcome, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if l.Index <= m.applied.Load() {
		return nil, nil
	}
	e, err := decodeEntry(l.Data)
	if err != nil {
		return nil, err
	}
	d, run := m.data.Load(), e.requests
	if e.watchTerm != 0 && e.watchTerm != l.Term {
		run[0].Abort()
		run = run[1:]
	}
	now := max(e.time, d.now.Load())
	d.now.Store(now)
	err = d.store.Write(commands.Group{Requests: run, Replicated: func(txn *lsm.Txn) error {
		return txn.Put(progressKey, wire.AppendUvarints(nil, l.Index, uint64(now)))
	}})
	if err != nil {
		return nil, err
	}
	m.applied.Store(l.Index)
	m.appliedBytes.Add(int64(len(l.Data)))
	return &outcome{l.Term, e.requests}, nil
}

// Snapshot copies nothing. The data itself is the snapshot, once it is durable.
func (m *machine) Snapshot() (raft.FSMSnapshot, error) {
	return syncPoint{m, m.applied.Load()}, m.life.Err() // once that has ended, entries are left out
}

type syncPoint struct {
	*machine
	index uint64
}

func (s syncPoint) Persist(to raft.SnapshotSink) error {
	local := to.(*sink)
	local.stall.Stop()
	local.snapshot.Applied = s.index
	return s.data.Load().db.Sync()
}

func (syncPoint) Release() {}

// Restore has nothing to do, since a sink has put the data in place.
func (*machine) Restore(io.ReadCloser) error { return nil }

// install makes the store in dir the data, unless it is no newer. It returns how
// far the data has then come.
func (m *machine) install(dir string) (uint64, error) {
	incoming, err := lsm.Open(dir, &lsm.Options{ReadOnly: true, MemoryBudget: 4 << 20, FS: m.cfg.FS, Logger: m.cfg.Logger})
	if err != nil {
		return 0, err
	}
	applied, _, err := readProgress(incoming)
	if err = cmp.Or(err, incoming.Verify(m.life), incoming.Close()); err != nil {
		return 0, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.data.Load()
	if applied <= m.applied.Load() {
		return applied, old.db.Sync()
	}
	numbers, err := dataNumbers(m.cfg.FS, m.cfg.Dir)
	if err != nil {
		return 0, err
	}
	number := slices.Max(append(numbers, old.number)) + 1
	target := dataDir(m.cfg.Dir, number)
	if err := m.cfg.FS.Rename(dir, target); err != nil {
		return 0, err
	}
	d, _, err := m.openData(target, true)
	if err == nil {
		if err = m.cfg.FS.SyncDir(m.cfg.Dir); err != nil {
			err = errors.Join(err, d.db.Close())
		}
	}
	if err != nil {
		return 0, errors.Join(err, m.cfg.FS.Rename(target, dir))
	}
	d.number = number
	m.data.Store(d)
	m.applied.Store(applied)
	if err := errors.Join(old.db.Close(), removeDir(m.cfg.FS, dataDir(m.cfg.Dir, old.number))); err != nil {
		m.cfg.Logger.Warn("the old data is left until the next start", "error", err)
	}
	return applied, nil
}
