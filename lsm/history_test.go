package lsm_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// Registers are a few keys, as one object. An empty value is an absent key.
type registers [4]string

// An access is what one call saw of the registers and then did to them.
type access struct{ read, wrote map[int]string }

var registerModel = porcupine.Model{
	Init: func() any { return registers{} },
	Step: func(state, input, _ any) (bool, any) {
		r, a := state.(registers), input.(access)
		for i, v := range a.read {
			if r[i] != v {
				return false, r
			}
		}
		for i, v := range a.wrote {
			r[i] = v
		}
		return true, r
	},
}

func (a access) get(r lsm.Reader, i int) error {
	v, err := r.Get(key(i))
	if a.read[i] = string(v); errors.Is(err, lsm.ErrNotFound) {
		return nil
	}
	return err
}

func (a access) scan(r lsm.Reader) error {
	s, err := scan(r)
	for i := range len(registers{}) {
		if j, found := s.search(string(key(i))); found {
			a.read[i] = s[j].value
		} else {
			a.read[i] = ""
		}
	}
	return err
}

// random makes one call, and notes its effect. The value is unique.
func (a access) random(db *lsm.DB, rng *rand.Rand, v string) error {
	i, j := rng.IntN(4), rng.IntN(4)
	switch rng.IntN(8) {
	case 0, 1:
		a.wrote[i] = v
		return db.Put(key(i), []byte(v))
	case 2:
		a.wrote[i] = ""
		return db.Delete(key(i))
	case 3:
		var b lsm.Batch
		b.Put(key(i), []byte(v))
		b.Put(key(j), []byte(v))
		a.wrote[i], a.wrote[j] = v, v
		return db.Write(&b)
	case 4:
		return a.scan(db)
	case 5:
		return db.View(func(r lsm.Reader) error {
			err := a.get(r, i)
			runtime.Gosched()
			return errors.Join(err, a.get(r, (i+1)%4))
		})
	}
	return a.get(db, i)
}

func TestConcurrentHistoriesAreLinearizable(t *testing.T) {
	eachSeed(t, 6, func(t *testing.T, seed uint64) {
		const clients = 5
		db := openTiny(t, simfs.New(), lsm.SyncMode(seed%3))
		var clock atomic.Int64
		var histories [clients][]porcupine.Operation
		var wg sync.WaitGroup
		for c := range clients {
			wg.Go(func() {
				rng := rand.New(rand.NewPCG(seed, uint64(c)))
				for n := range 400 {
					a, call := access{map[int]string{}, map[int]string{}}, clock.Add(1)
					if err := a.random(db, rng, fmt.Sprint(c, n, strings.Repeat(".", rng.IntN(600)))); err != nil {
						t.Error(err)
					}
					histories[c] = append(histories[c], porcupine.Operation{ClientId: c, Input: a, Call: call, Return: clock.Add(1)})
					runtime.Gosched()
				}
			})
		}
		wg.Wait()
		require.Greater(t, db.Stats().Flushes, int64(15))
		require.True(t, porcupine.CheckOperations(registerModel, slices.Concat(histories[:]...)))
	})
}
