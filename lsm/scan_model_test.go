package lsm_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/lsm"
)

// The general model test scatters its writes, so its scans seldom meet enough dead
// entries in a row to remember or jump them. This one writes in long runs.

const deadModelKeys = 600

// A deadModelEntry is what a reader should see of one key.
type deadModelEntry struct {
	version int // zero if the key is absent
	expiry  time.Time
}

// A deadModelReader is the store, a snapshot or a transaction, and what it should see.
type deadModelReader struct {
	lsm.Reader
	entries []deadModelEntry
	at      time.Time // zero for the store, which goes by the clock
	close   func() error
}

// runWriter is the store or a transaction.
type runWriter interface {
	PutExpiring(key, value []byte, at time.Time) error
	Delete(key []byte) error
	DeleteRange(r lsm.Range) error
}

// A deadModelWalk is an open iterator, and the versions that it should see.
type deadModelWalk struct {
	*lsm.Iterator
	reader   *deadModelReader
	versions []int
}

type deadModel struct {
	*testing.T
	rng        *rand.Rand
	db         *lsm.DB
	valueBytes int
	version    int
	readers    []*deadModelReader // the store first
	walks      []*deadModelWalk
}

func TestScansAreRightAmongLongRunsOfDeadEntries(t *testing.T) {
	eachSeed(t, 12, func(t *testing.T, seed uint64) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := &deadModel{T: t, rng: rng, valueBytes: seeds.Pick(rng, 0, 300, 900)}
		openers := []opener{lsm.OpenWithFrugalIterators, lsm.Open, lsm.OpenTiny, lsm.Open}
		m.db = openers[seed%4].must(t, "", lsm.Options{InMemory: true, MemoryBudget: 4 << 20})
		m.readers = []*deadModelReader{{Reader: m.db, entries: make([]deadModelEntry, deadModelKeys)}}
		for range effort(3000) {
			switch n := rng.IntN(100); {
			case n < 20:
				m.writeRun()
			case n < 24:
				m.openOrCloseReader()
			case n < 25:
				seeds.Pick(rng, flush, flush, compact)(t, m.db)
			case n < 28:
				pass(time.Millisecond)
			case n < 30:
				synctest.Wait()
			case n < 60:
				m.openWalk()
			default:
				m.moveWalk()
			}
		}
		for _, w := range m.walks {
			require.NoError(t, w.Close())
		}
	})
}

func (m *deadModel) valueOf(version int) []byte {
	return append(key(version), make([]byte, m.valueBytes)...)
}

// writeRun puts or deletes some keys in a row, in the store or in a transaction.
func (m *deadModel) writeRun() {
	reader := seeds.Pick(m.rng, m.readers...)
	if _, ok := reader.Reader.(runWriter); !ok {
		reader = m.readers[0]
	}
	writer := reader.Reader.(runWriter)
	from := m.rng.IntN(deadModelKeys)
	to := min(from+seeds.Pick(m.rng, 1, 1, 1, 30, 150), deadModelKeys)
	kind := m.rng.IntN(10)
	if kind == 0 {
		require.NoError(m, writer.DeleteRange(lsm.Range{Start: key(from), End: key(to)}))
		clear(reader.entries[from:to])
		return
	}
	for i := from; i < to; i++ {
		var err error
		m.version++
		entry := deadModelEntry{version: m.version}
		switch {
		case kind < 6:
			entry = deadModelEntry{}
			err = writer.Delete(key(i))
		case kind < 8:
			entry.expiry = time.Now().Add(time.Duration(m.rng.IntN(4)) * time.Millisecond)
			fallthrough
		default:
			err = writer.PutExpiring(key(i), m.valueOf(entry.version), entry.expiry)
		}
		if err != nil {
			require.NoError(m, err)
		}
		reader.entries[i] = entry
	}
}

func (m *deadModel) openOrCloseReader() {
	if len(m.readers) > 1+m.rng.IntN(8) {
		i := 1 + m.rng.IntN(len(m.readers)-1)
		m.closeWalks(func(w *deadModelWalk) bool { return w.reader == m.readers[i] })
		require.NoError(m, m.readers[i].close())
		m.readers = slices.Delete(m.readers, i, i+1)
		return
	}
	reader := &deadModelReader{entries: slices.Clone(m.readers[0].entries), at: time.Now()}
	if m.rng.IntN(2) == 0 {
		snapshot := m.db.Snapshot()
		reader.Reader, reader.close = snapshot, snapshot.Close
	} else {
		txn := m.db.Begin()
		reader.Reader, reader.close = txn, txn.Rollback
	}
	m.readers = append(m.readers, reader)
}

func (m *deadModel) closeWalks(which func(*deadModelWalk) bool) {
	m.walks = slices.DeleteFunc(m.walks, func(w *deadModelWalk) bool {
		if !which(w) {
			return false
		}
		require.NoError(m, w.Close())
		return true
	})
}

func (m *deadModel) openWalk() {
	m.closeWalks(func(*deadModelWalk) bool { return m.rng.IntN(5) == 0 })
	reader := seeds.Pick(m.rng, m.readers[0], seeds.Pick(m.rng, m.readers...))
	now := reader.at
	if now.IsZero() {
		now = time.Now()
	}
	from, to := 0, deadModelKeys
	if m.rng.IntN(2) == 0 {
		from, to = m.rng.IntN(deadModelKeys/2), deadModelKeys-m.rng.IntN(deadModelKeys/2)
	}
	w := &deadModelWalk{Iterator: reader.Iter(lsm.Range{Start: key(from), End: key(to)}), reader: reader, versions: make([]int, deadModelKeys)}
	for i := from; i < to; i++ {
		if e := reader.entries[i]; e.expiry.IsZero() || now.Before(e.expiry) {
			w.versions[i] = e.version
		}
	}
	m.walks = append(m.walks, w)
}

// moveWalk seeks, and then steps on, turning round now and then.
func (m *deadModel) moveWalk() {
	if len(m.walks) == 0 {
		return
	}
	w := seeds.Pick(m.rng, m.walks...)
	at := seeds.Pick(m.rng, 0, deadModelKeys, m.rng.IntN(deadModelKeys))
	var found bool
	direction := seeds.Pick(m.rng, +1, -1)
	if direction > 0 {
		found = w.SeekGE(key(at))
		at--
	} else {
		found = w.SeekLT(key(at))
	}
	for range seeds.Pick(m.rng, 1, 10, deadModelKeys) {
		for at += direction; at >= 0 && at < deadModelKeys && w.versions[at] == 0; {
			at += direction
		}
		if at < 0 || at >= deadModelKeys {
			require.False(m, found, "%q is not live", w.Key())
			require.NoError(m, w.Err())
			return
		}
		if !bytes.Equal(w.Key(), key(at)) || !bytes.Equal(w.Value(), m.valueOf(w.versions[at])) {
			require.Fail(m, "wrong entry", "want %s at version %d, got %q with %.10q: %v", key(at), w.versions[at], w.Key(), w.Value(), w.Err())
		}
		if m.rng.IntN(100) == 0 {
			direction = -direction
		}
		if direction > 0 {
			found = w.Next()
		} else {
			found = w.Prev()
		}
	}
}
