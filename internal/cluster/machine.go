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

	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm"
)

// progressKey holds, among the data, the index and the time of the last entry applied.
var progressKey = []byte("mprogress")

// A machine is Raft's state machine. It owns the data, and the index of the last entry
// that has been applied to it.
//
// After a restart or a snapshot, the data may be ahead of what Raft takes to be applied.
// The entries in between are committed and already in the data, so they are skipped.
//
// mu is held to apply an entry and to replace the data, and comes before the lock of the
// commands.Store. Readers load data and applied without it.
type machine struct {
	life   context.Context
	cfg    *Config
	memory int64

	data         atomic.Pointer[data]
	applied      atomic.Uint64
	appliedBytes atomic.Int64          // of the entries applied since the node started
	applyErr     atomic.Pointer[error] // why the next entry cannot be applied, or nil

	mu sync.Mutex
}

// data is an open data directory.
type data struct {
	number uint64
	db     *lsm.DB
	store  *commands.Store
	// now is the store's clock. It moves only when an entry is applied, so no key
	// expires, or is compacted away, while a later entry could still see it.
	now atomic.Int64
}

func (m *machine) openData(dir string, mustExist bool) (d *data, applied uint64, err error) {
	d = new(data)
	d.db, err = lsm.Open(dir, &lsm.Options{
		MemoryBudget: m.memory, Sync: lsm.SyncNever, MustExist: mustExist, Logger: m.cfg.Logger, FS: m.cfg.FS,
		PlainLogWrites: true, // A frozen disk must not stop the goroutines that answer heartbeats.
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
	// Writing a larger value would hold up the log for longer than an election timeout.
	d.store.MaxGrownBytes = MaxCommandBytes
	return d, applied, nil
}

// readProgress returns zeros for data to which no entry has been applied.
func readProgress(db *lsm.DB) (applied uint64, now int64, err error) {
	stored, err := db.Get(progressKey)
	if errors.Is(err, lsm.ErrNotFound) {
		err = nil
	}
	d := wire.Decoder{Rest: stored}
	return d.Uvarint(), int64(d.Uvarint()), err
}

// openMachine opens the newest data directory, and removes what an earlier run left half
// done. A fresh node is one that has neither a cluster nor a complete seed. Any data
// that it has is part of a seed, and is deleted. The caller must close a machine that is
// not nil, even if there is an error.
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
	}
	if fresh {
		m.applied.Store(0)
		err = errors.Join(d.db.DeleteRange(lsm.Range{}), d.db.Sync())
	}
	// Opening the newest directory has made its name durable, so the older ones can go.
	for _, number := range numbers {
		if number != newest {
			err = cmp.Or(err, removeDir(cfg.FS, dataDir(cfg.Dir, number)))
		}
	}
	return m, cmp.Or(err, removeDir(cfg.FS, filepath.Join(cfg.Dir, scratchDir)))
}

// markBootstrapped durably marks the data as that of a new cluster's first snapshot.
func (m *machine) markBootstrapped() error {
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

// problem returns why the machine has stopped applying entries, or nil.
func (m *machine) problem() error {
	if err := m.applyErr.Load(); err != nil {
		return *err
	}
	return nil
}

// An outcome is the result of applying an entry.
type outcome struct {
	term     uint64
	requests []*commands.Request // with their answers
}

// Apply returns an *outcome, or nil if it did nothing. No entry may be skipped, so it
// retries a failure for as long as the node lives, and applies no other entry after
// that.
func (m *machine) Apply(l *raft.Log) any {
	for m.life.Err() == nil {
		o, err := m.apply(l)
		if err == nil {
			m.applyErr.Store(nil)
			return o
		}
		err = fmt.Errorf("cannot apply entry %d: %w", l.Index, err)
		if m.applyErr.Swap(&err) == nil {
			m.cfg.Logger.Error("this node has stopped applying, and keeps trying", "error", err)
		}
		sleep(m.life, electionTime)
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
	d := m.data.Load()
	run := e.requests
	// The watch was checked by the leader of another term. Entries that it never saw may
	// have come before this one, so the transaction must abort.
	if e.watchTerm != 0 && e.watchTerm != l.Term {
		run[0].Abort()
		run = run[1:]
	}
	// Time never runs backward, even if a new leader's clock is behind.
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
	// Once life has ended Apply skips entries, which Raft would count as in the snapshot.
	return syncPoint{m, m.applied.Load()}, m.life.Err()
}

// A syncPoint is a local snapshot. Persisting it only syncs the data.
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

// Restore has nothing to do, since the sink has already installed the data.
func (*machine) Restore(io.ReadCloser) error { return nil }

// install verifies the store in dir and makes it the data, unless the data is already as
// new. It returns the applied index of the store in dir. The rename is the commit point:
// after a crash, the data directory with the highest number is the one that is opened.
func (m *machine) install(dir string) (uint64, error) {
	incoming, err := lsm.Open(dir, &lsm.Options{ReadOnly: true, MemoryBudget: minStoreBytes, FS: m.cfg.FS, Logger: m.cfg.Logger})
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
