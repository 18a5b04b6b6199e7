package commands_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

func isLogSync(op simfs.Op) bool { return op.Kind == "sync" && strings.HasSuffix(op.Path, ".wal") }

func storedInt(t *testing.T, db *lsm.DB, key string) int64 {
	value, err := db.Get([]byte(key))
	if errors.Is(err, lsm.ErrNotFound) {
		return 0
	}
	n, err := strconv.ParseInt(string(value), 10, 64)
	require.NoError(t, err)
	return n
}

func TestTransactionIsWholeAfterAPowerCutAtAnyPoint(t *testing.T) {
	f, rng := start(t), rand.New(rand.NewPCG(1, 1))
	var acknowledged atomic.Int64
	images := map[*simfs.FS]int64{}
	f.disk.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
		if op.Changes() {
			images[f.disk.PowerCut(rng)] = acknowledged.Load()
		}
	}})
	c := f.dial()
	for range 15 {
		require.NotContains(t, c.Do(t, "MULTI; INCR a; SET pad "+strings.Repeat("x", 3000)+"; DECR b; EXEC"), "-E")
		acknowledged.Add(1)
	}
	f.disk.SetHooks(simfs.Hooks{})
	require.Greater(t, len(images), 30)
	for image, least := range images {
		db := commands.OpenStore(t, "/store", image)
		assert.GreaterOrEqual(t, storedInt(t, db, "a"), least)
		assert.Equal(t, storedInt(t, db, "a"), -storedInt(t, db, "b"))
		require.NoError(t, db.Close())
	}
}

func TestPipelineAndClientsShareSyncs(t *testing.T) {
	f := start(t)
	first := f.dial()
	first.Do(t, "SET warm up")
	var syncs atomic.Int32
	held, release := make(chan struct{}), make(chan struct{})
	f.disk.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if isLogSync(op) && syncs.Add(1) == 1 {
			close(held)
			<-release
		}
	}})
	var wg sync.WaitGroup
	wg.Go(func() { first.Do(t, strings.Repeat("SET a 1; GET a; PING; MULTI; INCR n; EXEC; ", 10)+"nonsense") })
	<-held
	const others = 20
	for range others {
		wg.Go(func() { f.dial().Do(t, "INCR n") })
	}
	assert.Equal(t, "$-1", f.dial().Do(t, "GET a"), "nothing is seen before it is durable, and reads do not wait")
	require.Eventually(t, func() bool { return commands.WaitingWriters(f.backend) == others }, time.Minute, time.Millisecond)
	close(release)
	wg.Wait()
	assert.EqualValues(t, 2, syncs.Load())
	assert.EqualValues(t, 10+others, storedInt(t, f.db, "n"))
}

func TestWatchLosesNoUpdate(t *testing.T) {
	f := start(t)
	const clients, each = 6, 40
	var wg sync.WaitGroup
	for range clients {
		wg.Go(func() {
			for c, done := f.dial(), 0; done < each; {
				n, _ := strconv.Atoi(strings.TrimPrefix(c.Do(t, "WATCH n; GET n"), "+OK; $"))
				if strings.HasSuffix(c.Do(t, fmt.Sprintf("MULTI; SET n %d; EXEC", max(n, 0)+1)), "*[+OK]") {
					done++
				}
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, clients*each, storedInt(t, f.db, "n"))
	f.stop()
	assert.Zero(t, commands.WatchedKeys(f.backend))
}
