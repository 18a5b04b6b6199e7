package lsm_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

var errPlanted = errors.New("a planted panic")

// A tripwire panics at one of the calls that a store makes to its user's code. It
// counts only the calls made inside recovering, since nobody could recover from a
// panic in background work.
type tripwire struct{ left atomic.Int64 }

func (w *tripwire) step() {
	if w.left.Load() > 0 && insideRecovering() && w.left.Add(-1) == 0 {
		panic(errPlanted)
	}
}

func insideRecovering() bool {
	stack := make([]byte, 32<<10)
	return strings.Contains(string(stack[:runtime.Stack(stack, false)]), "lsm_test.recovering(")
}

func (w *tripwire) now() time.Time {
	w.step()
	return time.Now()
}

// recovering returns the error of call, or errPlanted if it panics with that.
func recovering(call func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			if err, _ = p.(error); !errors.Is(err, errPlanted) {
				panic(p)
			}
		}
	}()
	return call()
}

// requireStoreOutlivesEachPanic runs call once for each use that it makes of the
// file system and the clock, with a panic there. The call writes, or tries to
// write, the pairs in written, whose keys are from 100 to 9999.
func requireStoreOutlivesEachPanic(t *testing.T, mode lsm.SyncMode, written state, call func(*lsm.DB) error) {
	for n, tripped := int64(1), true; tripped; n++ {
		synctest.Test(t, func(t *testing.T) {
			sim, wire := simfs.New(), new(tripwire)
			opts := onSim(sim, mode)
			opts.Now = wire.now
			db := opener(lsm.OpenTiny).must(t, storeDir, opts)
			db.SetLargeCost(tinyLargeCost)
			fill(t, db, 0, 10, 10)
			require.NoError(t, db.PutExpiring(key(10), value(10, 10), time.Now().Add(time.Hour)))
			synctest.Wait()
			sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
				if op.Kind != "close" { // nothing could ever remove a file that will not close
					wire.step()
				}
			}})
			wire.left.Store(n)
			err := recovering(func() error { return call(db) })
			tripped = wire.left.Swap(0) == 0
			require.Equal(t, tripped, errors.Is(err, errPlanted), "call %d: %v", n, err)

			before := filled(0, 11, 10)
			wholeOrAbsent := func(got, after state) {
				with := append(append(before[:11:11], written...), after...)
				without := append(before[:11:11], after...)
				require.True(t, with.diff(got) == "" || tripped && without.diff(got) == "", "call %d: %s", n, with.diff(got))
			}
			wholeOrAbsent(contents(t, openTiny(t, sim.Kill(), mode)), nil)

			fill(t, db, 10_000, 10_010, 10)
			require.NoError(t, db.Sync())
			live := contents(t, db)
			wholeOrAbsent(live, filled(10_000, 10_010, 10))
			requireContents(t, live, openTiny(t, sim.PowerCut(rand.New(rand.NewPCG(uint64(n), 0))), mode))
			require.NoError(t, db.Close())
			requireContents(t, live, openTiny(t, sim, mode))
		})
	}
}

func TestAStoreOutlivesAPanicInItsUsersCode(t *testing.T) {
	put := func(db *lsm.DB) error { return db.Put(key(100), value(100, 10)) }
	for name, call := range map[string]func(*lsm.DB) error{
		"a put": put,
		"a put and a Sync": func(db *lsm.DB) error {
			return errors.Join(put(db), db.Sync())
		},
		"a put and a flush": func(db *lsm.DB) error {
			return errors.Join(put(db), db.Compact(context.Background(), lsm.Range{End: []byte{}}))
		},
		"a transaction": func(db *lsm.DB) error {
			return db.Update(func(txn *lsm.Txn) error {
				_, err := txn.Get(key(10)) // it expires, so the commit asks the time
				return errors.Join(err, txn.Put(key(100), value(100, 10)))
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
				requireStoreOutlivesEachPanic(t, mode, filled(100, 101, 10), call)
			})
		})
	}
}

func TestAStoreOutlivesAPanicInALargeCommit(t *testing.T) {
	requireStoreOutlivesEachPanic(t, lsm.SyncNever, filled(100, 102, 1500), func(db *lsm.DB) error {
		return db.Write(batchOfKeys(100, 102, 1500))
	})
}

func TestWritersThatShareACommitWithAPanicAreToldOfIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, hold := simfs.New(), make(chan struct{})
		db := open(t, storeDir, onSim(sim, lsm.SyncAlways))
		fill(t, db, 0, 1, 10)
		synctest.Wait()
		var syncs atomic.Int32
		sim.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
			if op.Kind != "sync" {
				return
			}
			switch syncs.Add(1) {
			case 1:
				<-hold
			case 2:
				panic(errPlanted)
			}
		}})
		errs := make([]error, 4)
		var wg sync.WaitGroup
		for i := range errs {
			wg.Go(func() { errs[i] = recovering(func() error { return db.Put(key(1+i), value(1+i, 10)) }) })
			synctest.Wait()
		}
		close(hold)
		wg.Wait()
		for i, want := range []error{nil, errPlanted, syscall.EIO, syscall.EIO} {
			assert.ErrorIs(t, errs[i], want, "writer %d", i)
		}
		requireContents(t, filled(0, 2, 10), db)
		fill(t, db, 2, 3, 10)
		requireContents(t, filled(0, 3, 10), open(t, storeDir, onSim(sim.Kill(), lsm.SyncAlways)))
	})
}

type panickingWriter struct{}

func (panickingWriter) Write([]byte) (int, error) {
	if insideRecovering() {
		panic(errPlanted)
	}
	return 0, nil
}

func TestAStoreOutlivesALoggerThatPanicsAsTheLogFails(t *testing.T) {
	eachSyncMode(t, func(t *testing.T, mode lsm.SyncMode) {
		for _, kind := range []string{"write", "sync"} {
			synctest.Test(t, func(t *testing.T) {
				sim := simfs.New()
				opts := onSim(sim, mode)
				opts.Logger = slog.New(slog.NewTextHandler(panickingWriter{}, nil))
				db := open(t, storeDir, opts)
				fill(t, db, 0, 10, 10)
				sim.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
					if op.Kind == kind && insideRecovering() {
						return fmt.Errorf("%s: %w", kind, syscall.EIO)
					}
					return nil
				}})
				err := recovering(func() error { return errors.Join(db.Put(key(10), value(10, 10)), db.Sync()) })
				require.ErrorIs(t, err, errPlanted)
				fill(t, db, 10, 20, 10)
				require.NoError(t, db.Sync())
				requireContents(t, filled(0, 20, 10), open(t, storeDir, onSim(sim.PowerCut(rand.New(rand.NewPCG(1, 1))), mode)))
			})
		}
	})
}
