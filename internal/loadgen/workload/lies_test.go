package workload

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func changeValues(change func([]byte) []byte) rigged {
	return rigged{get: func(e Engine, dst, key []byte) ([]byte, bool, error) {
		value, found, err := e.Get(dst, key)
		if len(value) > 0 {
			value = change(value)
		}
		return value, found, err
	}}
}

func TestALyingEngineFailsTheRun(t *testing.T) {
	scans := []string{"readseq", "readreverse", "scan50", "ycsbe", "filesscan"}
	for _, lie := range []struct {
		name      string
		engine    rigged
		workloads []string
	}{
		{"drops puts", rigged{put: func(Engine, []byte, []byte) error { return nil }},
			[]string{"fillseq", "fillrandom", "fillsync", "ycsbd", "queue", "filesload", "firstscan"}},
		{"keeps the old value", rigged{put: func(e Engine, key, value []byte) error {
			if _, found, _ := e.Get(nil, key); found {
				return nil
			}
			return e.Put(key, value)
		}}, []string{"overwrite", "mixed50", "ycsbb", "ycsbf", "txn"}},
		{"drops deletes", rigged{delete: func(Engine, []byte) error { return nil }}, []string{"deleterandom", "queue"}},
		{"flips the last bit", changeValues(func(v []byte) []byte { v[len(v)-1] ^= 1; return v }),
			[]string{"readrandom", "read4k", "filesget", "txn"}},
		{"cuts values short", changeValues(func(v []byte) []byte { return v[:len(v)-1] }), []string{"readzipf"}},
		{"finds keys between the slots", rigged{get: func(e Engine, dst, key []byte) ([]byte, bool, error) {
			value, found, err := e.Get(dst, key)
			return value, found || key[len(key)-1]%2 == 1, err
		}}, []string{"readmissing"}},
		{"shows later writes in a snapshot", rigged{}, []string{"snapshotscan"}},
		{"finds a key in an empty range", rigged{view: func(e []fakeEntry) []fakeEntry {
			return append(e, fakeEntry{key: []byte("zzz")})
		}}, []string{"seekmissing"}},
		{"damages a key's last byte in a scan", rigged{view: func(e []fakeEntry) []fakeEntry {
			if i := len(e) / 2; i > 0 {
				e[i].key = slices.Clone(e[i].key)
				e[i].key[len(e[i].key)-1] ^= 1
			}
			return e
		}}, []string{"readseq", "readreverse"}},
		{"skips an entry", rigged{view: func(e []fakeEntry) []fakeEntry {
			return slices.Delete(e, len(e)/2, min(len(e)/2+1, len(e)))
		}}, scans},
		{"ends scans early", rigged{view: func(e []fakeEntry) []fakeEntry { return e[:max(len(e)-1, 0)] }}, scans},
		{"runs past the end", rigged{view: func(e []fakeEntry) []fakeEntry {
			return append(e, fakeEntry{key: []byte("zzz")})
		}}, scans},
		{"repeats an entry", rigged{view: func(e []fakeEntry) []fakeEntry {
			return slices.Concat(e[:(len(e)+1)/2], e[max(len(e)-1, 0)/2:])
		}}, scans},
		{"damages a value in a scan", rigged{view: func(e []fakeEntry) []fakeEntry {
			if i := len(e) / 2; i > 0 && len(e[i].value) > 0 {
				e[i].value = slices.Clone(e[i].value)
				e[i].value[len(e[i].value)-1] ^= 1
			}
			return e
		}}, scans},
		{"damages a key's prefix in a scan", rigged{view: func(e []fakeEntry) []fakeEntry {
			if i := len(e) / 2; i > 0 {
				e[i].key = append([]byte("?"), e[i].key[1:]...)
			}
			return e
		}}, scans},
		{"swaps two keys' values", rigged{view: func(e []fakeEntry) []fakeEntry {
			if i := len(e) / 2; i > 0 {
				e[i].value, e[i-1].value = e[i-1].value, e[i].value
			}
			return e
		}}, scans},
	} {
		for _, name := range lie.workloads {
			t.Run(lie.name+" in "+name, func(t *testing.T) {
				cfg := smallConfig(t, name)
				cfg.Ops, cfg.Threads = 1000, 1
				if w, _ := find(name); w.data == treeData {
					cfg.Files = writeTree(t)
				}
				_, err := runOnFakeClock(t, cfg, lie.engine.opener())
				assert.ErrorIs(t, err, ErrWrongAnswer)
			})
		}
	}
}

// A fixedProbe gives the same answer to every probe.
type fixedProbe struct {
	Engine
	found bool
}

func (p fixedProbe) Probe([]byte) (bool, error) { return p.found, nil }

func TestAProbeThatAlwaysGivesOneAnswerFailsTheRun(t *testing.T) {
	for _, found := range []bool{false, true} {
		disk := new(fakeDisk)
		_, err := runOnFakeClock(t, smallConfig(t, "readmissing"), func(dir string, opts EngineOptions) (Engine, error) {
			engine, err := disk.open(dir, opts)
			return fixedProbe{engine, found}, err
		})
		assert.ErrorIs(t, err, ErrWrongAnswer)
	}
}

func TestAScanFailsOnAnyChangedBitWhateverTheShapeOfKeys(t *testing.T) {
	const keys = 5
	for _, shape := range keyShapes {
		s := testStore(nil, keys)
		s.keys = newKeyWriter(shape, s.model.slots)
		w, it := newWorker(s, 0, 1), new(fakeIterator)
		for i := range int64(keys) {
			key, value := w.entry(2*i, firstVersion)
			it.entries = append(it.entries, fakeEntry{slices.Clone(key), slices.Clone(value)})
		}
		scan := func() error {
			w.scanSlot = 0
			_, err := w.checkScan(it, current(it, it.First()), forward, chunkLen)
			return err
		}
		require.NoError(t, scan(), shape)
		for _, part := range [][]byte{it.entries[2].key, it.entries[2].value} {
			for bit := range 8 * len(part) {
				part[bit/8] ^= 1 << (bit % 8)
				require.ErrorIs(t, scan(), ErrWrongAnswer, "%s, bit %d", shape, bit)
				part[bit/8] ^= 1 << (bit % 8)
			}
		}
	}
}

func testStore(engine Engine, keys int64) *store {
	m := newModel(keys, 1)
	return &store{
		engine: engine, model: m, keys: newKeyWriter("prefix", m.slots), values: newValuePool(100, 0.5, 1), seeds: new(random),
	}
}

func TestARacingReadMayReturnOnlyVersionsThatWereCurrent(t *testing.T) {
	const slot = 2
	// The second write ends before the read. During it, the third ends and the fourth starts.
	for nth, allowed := range map[version]bool{1: false, 2: true, 3: true, 4: true, 5: false} {
		var s *store
		claim := func() version {
			v, ok := s.model.claim(slot)
			require.True(t, ok)
			return v
		}
		s = testStore(rigged{get: func(Engine, []byte, []byte) ([]byte, bool, error) {
			s.model.finish(slot, state(claim())|present)
			claim()
			return s.values.write(make([]byte, 100), slot, nth*versionStep), true, nil
		}}, 10)
		s.model.track()
		s.model.finish(slot, state(claim())|present)
		assert.Equal(t, allowed, newWorker(s, 0, 1).get(slot) == nil, "write %d", nth)
	}
}

func TestARacingScanMayShowAnInsertOnlyOnceItHasBegun(t *testing.T) {
	for _, c := range []struct {
		state         state
		stored, valid bool
	}{
		{0, false, true}, {0, true, false},
		{writing, false, true}, {writing, true, true},
		{filled, false, false}, {filled, true, true},
	} {
		s := testStore(&fakeEngine{fakeDisk: new(fakeDisk)}, 3)
		w := newWorker(s, 0, 1)
		for slot := range s.model.slots {
			if slot%2 == 0 || slot == 3 && c.stored {
				key, value := w.entry(slot, firstVersion)
				require.NoError(t, s.engine.Put(key, value))
			}
		}
		s.model.track()
		s.model.finish(3, c.state)
		assert.Equal(t, c.valid, w.concurrentScan(0, 10) == nil, "%+v", c)
	}
}
