package server

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"strings"
	"sync"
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
