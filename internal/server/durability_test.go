package server

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/compat"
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
		db := openStore(t, "/store", image)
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
	backend := f.cfg.Backend.(*single)
	require.Eventually(t, func() bool {
		backend.mu.Lock()
		defer backend.mu.Unlock()
		return len(backend.waiting) == others
	}, time.Minute, time.Millisecond)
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
	assert.Empty(t, f.cfg.Backend.(*single).store.watched)
}

func (f *fixture) monitor(path string) (int, string) {
	w := httptest.NewRecorder()
	f.Monitor().ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w.Code, w.Body.String()
}

func TestFullDiskIsAnErrorReplyAndPasses(t *testing.T) {
	f := start(t)
	c := f.dial()
	c.Do(t, "SET kept 1")
	f.disk.SetCapacity(f.disk.Used())
	reply := "+OK"
	for i := 0; reply == "+OK"; i++ {
		reply = c.Do(t, fmt.Sprintf("SET k%d %s", i, strings.Repeat("x", 5000)))
	}
	assert.Contains(t, reply, "no space left")
	assert.Regexp(t, `^-ERR [^$]*; \$1; \+PONG$`, c.Do(t, "SET kept "+strings.Repeat("y", 100_000)+"; GET kept; PING"))
	require.Eventually(t, func() bool {
		code, _ := f.monitor("/healthz")
		return code == http.StatusServiceUnavailable
	}, time.Minute, time.Millisecond)
	_, metrics := f.monitor("/metrics")
	assert.Regexp(t, `varve_failed_commits_total [1-9]`, metrics)

	f.disk.SetCapacity(1 << 30)
	require.Eventually(t, func() bool { return c.Do(t, "SET kept 2") == "+OK" }, time.Minute, 10*time.Millisecond)
}

func TestShutdownAnswersWhatIsInFlight(t *testing.T) {
	f := start(t)
	c, idle := f.dial(), f.dial()
	c.Do(t, "SET warm up")
	idle.Do(t, "PING")
	held, release := make(chan struct{}), make(chan struct{})
	stall := sync.OnceFunc(func() {
		close(held)
		<-release
	})
	f.disk.SetHooks(simfs.Hooks{Stall: func(op simfs.Op) {
		if isLogSync(op) {
			stall()
		}
	}})
	require.NoError(t, c.Send([]string{"SET", "a", "1"}, []string{"GET", "a"}))
	<-held
	go f.stop()
	assert.Empty(t, idle.Rest(t))
	close(release)
	assert.Equal(t, "+OK\r\n$1\r\n1\r\n", c.Rest(t))
}

func TestMetricsCountCommands(t *testing.T) {
	f := start(t)
	f.dial().Do(t, "SET a 1; GET a; get a")
	code, text := f.monitor("/metrics")
	assert.Equal(t, http.StatusOK, code)
	for _, line := range []string{`varve_commands_total{command="get"} 2`, "varve_connections 1", "varve_healthy 1", "varve_request_seconds_count"} {
		assert.Contains(t, text, line)
	}
	var names []string
	for _, match := range regexp.MustCompile(`(?m)^# TYPE (varve_.*)`).FindAllStringSubmatch(text, -1) {
		names = append(names, match[1])
	}
	compat.CheckNames(t, "metrics.txt", names)
}

func TestKeysThatExpireDuringAGroupDoNotMakeItRunAgain(t *testing.T) {
	var now atomic.Int64
	db, err := lsm.Open("", &lsm.Options{InMemory: true, Now: func() time.Time { return time.UnixMilli(now.Add(1)) }})
	require.NoError(t, err)
	defer func() { require.NoError(t, db.Close()) }()
	del := [][]byte{[]byte("del")}
	for i := range 1000 {
		del = append(del, fmt.Append(nil, i))
		require.NoError(t, db.PutExpiring(del[i+1], nil, time.UnixMilli(int64(1e6+i))))
	}
	now.Store(1e6)
	attempts := 0
	require.NoError(t, NewStore(db, nil, now.Load).Write(Group{
		Requests:   []*Request{{steps: []step{{cmd: lookUp(del[0]), args: del}}}},
		Replicated: func(*lsm.Txn) error { attempts++; return nil },
	}))
	assert.Equal(t, 1, attempts)
}

func TestScanEndsWhenAShutdownStopsWaiting(t *testing.T) {
	db := openStore(t, "/store", simfs.New())
	require.NoError(t, db.Put([]byte("a"), nil))
	life, end := context.WithCancel(t.Context())
	end()
	r := &Request{steps: []step{{cmd: lookUp([]byte("dbsize")), args: [][]byte{nil}}}, life: life}
	NewStore(db, nil, wallClock).Read(r, 0, false)
	assert.Equal(t, "-ERR context canceled\r\n", string(r.out.Bytes))
}

func TestFailedTransactionUndoesItsSettings(t *testing.T) {
	c := start(t).dial()
	assert.Regexp(t, `; -ERR too large.*; \$-1$`, c.Do(t, "MULTI; CLIENT SETNAME me; SET "+strings.Repeat("k", 70_000)+" 1; EXEC; CLIENT GETNAME"))
}
