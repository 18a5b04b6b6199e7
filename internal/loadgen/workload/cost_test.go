package workload

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// An oracle answers from the model and stores nothing, so what it is charged
// for is the harness and the making of one value. It takes default keys only.
type oracle struct {
	Engine
	w       *worker
	slot    int64
	bounded bool // only seekmissing gives bounds, and they hold no key
}

func slotOfKey(key []byte) (slot int64, exact bool) {
	var n int64
	for _, b := range key[len(key)-4:] {
		n = n<<8 | int64(b)
	}
	return n / 2, n%2 == 0
}

func (o *oracle) Get(dst, key []byte) ([]byte, bool, error) {
	slot, exact := slotOfKey(key)
	if s := o.w.model.state(slot); exact && s&present != 0 {
		return o.w.values.write(dst[:cap(dst)], slot, s.version()), true, nil
	}
	return dst, false, nil
}

func (o *oracle) moveTo(slot int64, dir direction) (valid bool) {
	o.slot, valid = o.w.model.next(slot, dir)
	return valid
}

func (o *oracle) move(dir direction) (key, value []byte) {
	if !o.moveTo(o.slot+int64(dir), dir) {
		return nil, nil
	}
	return o.Key(), o.Value()
}

func (o *oracle) Iter(start, _ []byte) (Iterator, error) {
	o.bounded = start != nil
	return o, nil
}

func (o *oracle) SeekGE(key []byte) bool {
	slot, _ := slotOfKey(key)
	return o.moveTo(slot, forward)
}

func (o *oracle) Value() []byte {
	return o.w.values.write(o.w.buf, o.slot, o.w.model.state(o.slot).version())
}

func (o *oracle) Put(_, _ []byte) error           { return nil }
func (o *oracle) Delete([]byte) error             { return nil }
func (o *oracle) NewBatch() Batch                 { return o }
func (o *oracle) Commit() error                   { return nil }
func (o *oracle) First() bool                     { return !o.bounded && o.moveTo(0, forward) }
func (o *oracle) Last() bool                      { return o.moveTo(o.w.model.slots-1, backward) }
func (o *oracle) Next() (key, value []byte)       { return o.move(forward) }
func (o *oracle) Prev() (key, value []byte)       { return o.move(backward) }
func (o *oracle) Update(fn func(Txn) error) error { return fn(o) }
func (o *oracle) Key() []byte                     { return o.w.keys.of(o.slot) }
func (o *oracle) Close() error                    { return nil }

// onOracle returns a function that drives the workload for ops more operations.
func onOracle(tb testing.TB, name string, keys int64) func(ops int64) {
	o := new(oracle)
	s := testStore(o, keys)
	o.w = newWorker(s, 0, 1)
	cfg := DefaultConfig()
	cfg.Duration = time.Hour // makes full scans start again
	spec, _ := find(name)
	m, w := &measurement{task: spec.plan(s, &cfg, keys), start: time.Now()}, newWorker(s, 0, 1)
	ctx := tb.Context()
	return func(ops int64) {
		for ; ops > 0; ops -= keys {
			w.ops, w.quota = 0, min(ops, keys)
			require.NoError(tb, m.drive(ctx, w))
		}
	}
}

func oracleWorkloads() []string {
	return slices.DeleteFunc(everyWorkload(), func(name string) bool {
		w, _ := find(name)
		return w.data != plainData || name == "snapshotscan" // An oracle has no past.
	})
}

func TestTheTimedLoopDoesNotAllocate(t *testing.T) {
	for _, name := range oracleWorkloads() {
		drive := onOracle(t, name, 10_000)
		require.Zero(t, testing.AllocsPerRun(3, func() { drive(2000) }), name)
	}
}

func BenchmarkHarness(b *testing.B) {
	for _, name := range oracleWorkloads() {
		b.Run(name, func(b *testing.B) {
			drive := onOracle(b, name, 1_000_000)
			b.ResetTimer()
			drive(int64(b.N))
		})
	}
}

// BenchmarkScanCheck uses stored entries, since an oracle takes longer to make
// one than the harness does to check it.
func BenchmarkScanCheck(b *testing.B) {
	for _, shape := range keyShapes {
		b.Run(shape, func(b *testing.B) {
			s, it := testStore(nil, chunkLen), new(fakeIterator)
			s.keys = newKeyWriter(shape, s.model.slots)
			w := newWorker(s, 0, 1)
			for i := range int64(chunkLen) {
				key, value := w.entry(2*i, firstVersion)
				it.entries = append(it.entries, fakeEntry{slices.Clone(key), slices.Clone(value)})
			}
			for n := 0; n < b.N; n += chunkLen {
				w.scanSlot = 0
				_, err := w.checkScan(it, current(it, it.First()), forward, chunkLen)
				require.NoError(b, err)
			}
		})
	}
}
