package lsm_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

var (
	seedFlag = flag.Uint64("seed", 0, "run the random tests with this seed alone")
	longFlag = flag.Duration("long", 0, "keep each random test going with new seeds for this long")
)

// eachSeed runs a random test in a synctest bubble, where a hang is a failure.
// The seed fixes the operations and the faults; how background work interleaves
// with them still varies, so a replay may take a few tries.
func eachSeed(t *testing.T, quick int, test func(t *testing.T, seed uint64)) {
	t.Parallel()
	if testing.Short() {
		quick = 1
	}
	first, deadline := uint64(1), time.Now().Add(*longFlag)
	if *longFlag > 0 {
		first = rand.Uint64N(1 << 40)
	}
	if *seedFlag != 0 {
		first, quick = *seedFlag, 1
	}
	for seed := first; !t.Failed() && (seed < first+uint64(quick) || time.Now().Before(deadline)); seed++ {
		if !t.Run(fmt.Sprint(seed), func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, seed) }) }) {
			t.Logf("to replay: go test ./lsm -run '%s' -seed %d -count 20", t.Name(), seed)
		}
	}
}

// effort returns n, or less under -short, as for the race detector or an emulator.
func effort(n int) int {
	if testing.Short() {
		return n / 4
	}
	return n
}

func TestStoreBehavesAsASortedMap(t *testing.T) {
	eachSeed(t, 3, func(t *testing.T, seed uint64) {
		m := newModel(t, seed, false)
		if !testing.Short() {
			m.depth = 3
		}
		m.run(effort(12000))
		require.GreaterOrEqual(t, m.deepest, m.depth, "levels in use at once")
	})
}

func TestStoreKeepsItsPromisesThroughCrashesFaultsAndDamage(t *testing.T) {
	eachSeed(t, 9, func(t *testing.T, seed uint64) { newModel(t, seed, true).run(effort(5000)) })
}

// A model drives a store and an oracle with the same random operations.
type model struct {
	*testing.T
	rng            *rand.Rand
	hostile        bool
	fs             *simfs.FS
	opts           lsm.Options
	db             *lsm.DB
	oracle         *oracle
	prefix         string
	keys           int
	deepest, depth int // levels in use at once: so far, and to go on until

	snapshots []modelSnapshot
	walks     []*walk
	txns      []*modelTxn
	failing   bool // calls may fail now
	hadFaults bool // a sync may have failed since the store was opened
}

type modelSnapshot struct {
	*lsm.Snapshot
	state state
}

func newModel(t *testing.T, seed uint64, hostile bool) *model {
	m := &model{T: t, rng: rand.New(rand.NewPCG(seed, 0)), hostile: hostile, fs: simfs.New(), oracle: newOracle(nil)}
	m.opts = onSim(m.fs, lsm.SyncMode(seed/3%3))
	m.opts.Compression = lsm.Compression(seed % 3)
	m.prefix = strings.Repeat("shared/", m.rng.IntN(3)*3)
	if m.keys = 30000; hostile {
		m.keys = 4000
	}
	m.open()
	t.Cleanup(func() { _ = m.db.Close() })
	return m
}

func (m *model) run(steps int) {
	type action struct {
		weight int
		do     func()
	}
	actions := []action{
		{3000, m.write}, {600, m.batch}, {2000, m.get}, {200, m.startWalk}, {2000, m.walk}, {60, m.snapshot},
		{800, synctest.Wait}, {30, m.wait}, {20, m.sync}, {3, m.compact}, {6, m.reopen}, {8, m.scanAll}, {2, m.verify},
		{25, m.deleteRange}, {10, m.load}, {25, m.drain}, {300, m.beginOrEnd}, {600, m.txnWrite},
	}
	if m.hostile {
		actions = append(actions,
			action{15, m.powerCut}, action{10, m.kill}, action{40, m.toggleFaults}, action{4, m.checkpoint}, action{4, m.damage})
	}
	total := 0
	for _, a := range actions {
		total += a.weight
	}
	for step := 0; step < steps || m.deepest < m.depth && step < 5*steps; step++ {
		n := m.rng.IntN(total)
		actions[slices.IndexFunc(actions, func(a action) bool { n -= a.weight; return n < 0 })].do()
		m.deepest = max(m.deepest, levelsInUse(m.db))
	}
	m.heal()
	m.scanAll()
	m.verify()
	m.reopen()
	require.NoError(m, m.db.Close())
	require.Zero(m, m.fs.Handles())
	require.Empty(m, m.fs.Misuse())
}

// ok reports whether a call succeeded. Only an injected fault may fail one.
func (m *model) ok(err error) bool {
	m.Helper()
	if err != nil && (!m.failing || !injected(err)) {
		require.NoError(m, err)
	}
	return err == nil
}

func injected(err error) bool {
	return errors.Is(err, syscall.EIO) || errors.Is(err, syscall.ENOSPC) || errors.Is(err, io.ErrShortWrite)
}

func (m *model) key() string {
	switch n := m.rng.IntN(100); {
	case n < 5: // short, and full of the bytes at either end
		return string([]byte{0, 0xff, 0, 0xff, 0xff, 'a'}[m.rng.IntN(4):][:m.rng.IntN(3)])
	case n < 20: // hot, so that snapshots keep many versions
		return fmt.Sprintf("%s%d", m.prefix, m.rng.IntN(4)*700)
	case n == 20:
		return fmt.Sprintf("%s%d%s", m.prefix, m.rng.IntN(10), strings.Repeat("long", m.rng.IntN(3)*400))
	}
	return fmt.Sprintf("%s%d", m.prefix, m.rng.IntN(m.keys))
}

func (m *model) nextWrite() write {
	w := write{pair: pair{key: m.key()}, delete: m.rng.IntN(5) == 0}
	size := m.rng.IntN([]int{1, 20, 100, 100, 300, 300}[m.rng.IntN(6)])
	if m.rng.IntN(150) == 0 {
		size = m.rng.IntN(20000)
	}
	half := value(m.rng.IntN(1<<30), size/2)
	if w.value = string(half) + string(half); m.rng.IntN(15) == 0 {
		w.value = expiring(time.Now().Add(time.Duration(m.rng.IntN(1<<m.rng.IntN(16))-10)*time.Millisecond), w.value)
	}
	return w
}

// nextSpan returns a range delete, mostly of a few keys.
func (m *model) nextSpan() write {
	start, s := []byte(m.key()), m.oracle.state
	i, _ := s.search(string(start))
	r := lsm.Range{Start: start}
	if i += m.rng.IntN([]int{2, 3, 3, 3, 5, 10, 10, 30, 100}[m.rng.IntN(9)]); i < len(s) {
		r.End = [][]byte{[]byte(s[i].key), lsm.After([]byte(s[i].key)), []byte(s[i].key + "x")}[m.rng.IntN(3)]
	}
	if m.hostile && m.rng.IntN(50) == 0 {
		r = []lsm.Range{{}, {End: start}, {Start: start, End: []byte(m.key())}}[m.rng.IntN(3)]
	}
	return write{span: &r}
}

// committed takes the result of a commit, and tells the open transactions.
func (m *model) committed(writes []write, err error) {
	if m.ok(err) {
		for _, txn := range m.txns {
			txn.missed = append(txn.missed, writes...)
		}
	}
}

func (m *model) commit(writes ...write) {
	m.committed(writes, m.oracle.commit(m.db, m.opts.Sync, writes...))
}

func (m *model) deleteRange() { m.commit(m.nextSpan()) }

func (m *model) load() {
	writes := make([]write, 1+m.rng.IntN([]int{5, 300, 1000}[m.rng.IntN(3)]))
	for i := range writes {
		writes[i] = write{pair: m.nextWrite().pair}
	}
	if m.rng.IntN(4) == 0 {
		slices.SortStableFunc(writes, func(a, b write) int { return strings.Compare(a.key, b.key) })
	}
	m.committed(writes, m.oracle.load(m.db, writes))
}

// drain pops a stretch as a queue would, which leaves dead ranges for scans to jump.
func (m *model) drain() {
	r, backward := lsm.Range{Start: []byte(m.key())}, m.rng.IntN(3) == 0
	if backward {
		r = lsm.Range{End: lsm.After(r.Start)}
	}
	for range 40 {
		want, it := m.oracle.live().within(r), m.db.Iter(r)
		found := backward && it.Last() || !backward && it.First()
		key := string(it.Key())
		if !m.ok(it.Close()) {
			return
		}
		if require.Equal(m, len(want) > 0, found); !found {
			return
		} else if backward {
			want = want[len(want)-1:]
		}
		require.Equal(m, want[0].key, key)
		m.commit(write{pair: want[0], delete: true})
	}
}

func (m *model) write() { m.commit(m.nextWrite()) }

func (m *model) batch() {
	writes := make([]write, 2+m.rng.IntN(20))
	for i := range writes {
		if writes[i] = m.nextWrite(); m.rng.IntN(200) == 0 {
			writes[i] = m.nextSpan()
		}
	}
	if s := m.oracle.state; m.rng.IntN(10) == 0 { // clear a stretch
		for _, p := range s[m.rng.IntN(len(s)+1):] {
			if writes = append(writes, write{pair: p, delete: true}); len(writes) > 60 {
				break
			}
		}
	}
	m.commit(writes...)
}

func (m *model) reader() (lsm.Reader, state) {
	if i := m.rng.IntN(2*len(m.snapshots) + 1); i < len(m.snapshots) {
		return m.snapshots[i].Snapshot, m.snapshots[i].state
	}
	if i := m.rng.IntN(2*len(m.txns) + 1); i < len(m.txns) {
		return m.txns[i], m.txns[i].state
	}
	return m.db, m.oracle.live()
}

func (m *model) get() {
	r, s := m.reader()
	k := m.key()
	i, want := s.search(k)
	if txn, ok := r.(*modelTxn); ok {
		txn.readKey(k)
	}
	if at, err := r.Expiry([]byte(k)); !errors.Is(err, lsm.ErrNotFound) && m.ok(err) {
		require.True(m, want && at.Equal(s[i].expiry()), "Expiry(%.40q) = %v", k, at)
	}
	if has, err := r.Has([]byte(k)); m.ok(err) {
		require.Equal(m, want, has, "Has(%.40q)", k)
	}
	switch got, err := r.Get([]byte(k)); {
	case errors.Is(err, lsm.ErrNotFound):
		require.False(m, want, "Get(%.40q) found nothing", k)
	case m.ok(err):
		require.True(m, want && got != nil && string(got) == s[i].value, "Get(%.40q) = %.20q", k, got)
	}
}

func (m *model) snapshot() {
	if i := m.rng.IntN(6); i < len(m.snapshots) {
		s := m.snapshots[i]
		require.NoError(m, s.Close())
		m.snapshots = slices.Delete(m.snapshots, i, i+1)
		m.endWalks(func(w *walk) bool { return w.reader == s.Snapshot })
		return
	}
	m.snapshots = append(m.snapshots, modelSnapshot{m.db.Snapshot(), slices.Clone(m.oracle.live())})
}

func (m *model) scanAll() {
	r, want := m.reader()
	if _, ok := r.(*modelTxn); ok {
		r, want = m.db, m.oracle.live()
	}
	if got, err := scan(r); m.ok(err) {
		require.Empty(m, want.diff(got))
	}
}

func (m *model) wait()   { pass(time.Duration(m.rng.IntN(1500)) * time.Millisecond) }
func (m *model) sync()   { m.ok(m.oracle.synced(m.db.Sync())) }
func (m *model) verify() { m.ok(m.db.Verify(m.Context())) }

func (m *model) compact() {
	m.ok(m.oracle.synced(m.db.Compact(m.Context(), lsm.Range{Start: []byte(m.key()), End: []byte(m.key())})))
}

func (m *model) open() {
	m.opts.FS = m.fs
	db, err := lsm.OpenTiny(storeDir, &m.opts)
	require.NoError(m, err)
	if m.rng.IntN(3) == 0 {
		db.SetLargeCost(600) // Many commits then go straight to tables, as huge batches do.
	}
	m.db = db
}

// restart closes the store and opens what is on image, which must keep p.
func (m *model) restart(image *simfs.FS, p promise) {
	_ = m.db.Close()
	require.Empty(m, m.fs.Misuse())
	m.endWalks(func(*walk) bool { return true })
	m.heal()
	m.fs, m.snapshots, m.txns, m.hadFaults = image, nil, nil, false
	if m.hostile {
		m.opts.Sync, m.opts.Compression = lsm.SyncMode(m.rng.IntN(3)), lsm.Compression(m.rng.IntN(3))
	}
	m.open()
	got := contents(m, m.db)
	require.NoError(m, m.oracle.allows(p, got))
	m.oracle = newOracle(got)
}

func (m *model) reopen() {
	m.ok(m.oracle.synced(m.db.Close()))
	if m.hostile && m.rng.IntN(2) == 0 {
		m.powerCut()
		return
	}
	m.restart(m.fs, m.oracle.afterKill())
}

func (m *model) kill() { m.restart(m.fs.Kill(), m.oracle.afterKill()) }

func (m *model) powerCut() {
	var interval time.Duration
	if m.opts.Sync == lsm.SyncPeriodic && !m.hadFaults {
		interval = time.Second
	}
	m.restart(m.fs.PowerCut(m.fork()), m.oracle.afterPowerCut(interval))
}

// fork returns a generator for draws whose number depends on the schedule.
func (m *model) fork() *rand.Rand { return rand.New(rand.NewPCG(m.rng.Uint64(), 0)) }

func (m *model) toggleFaults() {
	if m.failing {
		m.heal()
		return
	}
	m.failing, m.hadFaults = true, true
	fault := []error{syscall.EIO, syscall.ENOSPC, io.ErrShortWrite}[m.rng.IntN(3)]
	odds, rng := []float64{0.002, 0.02, 0.2, 1}[m.rng.IntN(4)], m.fork()
	m.fs.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
		if rng.Float64() < odds && (errors.Is(fault, syscall.EIO) || op.Changes()) {
			return fault
		}
		return nil
	}})
}

// heal ends the faults. The store must then work at once.
func (m *model) heal() {
	m.fs.SetHooks(simfs.Hooks{})
	m.failing = false
}

func (m *model) checkpoint() {
	dir := filepath.FromSlash(fmt.Sprintf("/backups/%d", m.rng.Uint64()))
	if !m.ok(m.db.Checkpoint(m.Context(), dir)) {
		return
	}
	opts := onSim(m.fs.PowerCut(m.fork()), lsm.SyncNever)
	opts.MustExist = true
	db := open(m, dir, opts)
	requireContents(m, m.oracle.live(), db)
	require.NoError(m, db.Verify(m.Context()))
	require.NoError(m, db.Close())
}

// damage flips a bit in a closed copy of the store, and repairs that.
func (m *model) damage() {
	image, rng := m.fs.Kill(), m.fork()
	db := openTiny(m, image, lsm.SyncNever)
	want := contents(m, db)
	require.NoError(m, db.Close())
	paths := slices.DeleteFunc(filesEndingIn(image, ""), func(path string) bool { return filepath.Dir(path) != storeDir })
	path := paths[rng.IntN(len(paths))]
	before := image.Files()[path]
	if !bytes.HasPrefix(before, []byte("varve")) || strings.HasSuffix(path, ".new") {
		return // noise that a power cut left is not the store's
	}
	flipBit(image, path, rng.IntN(len(before)))
	requireDamageIsSeen(m, image, want)
	requireRepairKeepsTheRest(m, image, want)
}
