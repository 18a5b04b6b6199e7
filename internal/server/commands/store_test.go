package commands

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"context"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm"
)

func request(t *testing.T, pipeline string) *Request {
	r := new(Request)
	for command := range strings.SplitSeq(pipeline, ";") {
		var s step
		for _, word := range strings.Fields(command) {
			s.args = append(s.args, []byte(word))
		}
		require.True(t, s.resolve(), command)
		r.steps = append(r.steps, s)
	}
	return r
}

func replies(r *Request) string { return strings.Join(strings.Fields(string(r.out.Bytes)), " ") }

func TestHandlersGoByTheGivenTime(t *testing.T) {
	var now atomic.Int64
	now.Store(1000)
	db, err := lsm.Open("", &lsm.Options{InMemory: true, Now: func() time.Time { return time.UnixMilli(now.Load()) }})
	require.NoError(t, err)
	defer func() { require.NoError(t, db.Close()) }()
	s, write := NewStore(db, []byte("k"), now.Load), request(t, "SET a 1 PX 500; SET b 2")
	require.NoError(t, s.Write(Group{Requests: []*Request{write}}))
	watch := s.NewWatch()
	require.NoError(t, watch.Add([][]byte{[]byte("a")}))
	assert.Equal(t, []bool{false, true}, []bool{watch.Lost(1499), watch.Lost(1500)})

	for _, c := range []struct {
		at             int64
		pipeline, want string
		exact          bool
	}{
		{0, "PTTL a; GET a", ":500 $1 1", true},
		{1499, "GET a; DBSIZE; PEXPIRETIME a", "$1 1 :2 :1500", true},
		{1499, "PTTL a", ":1", false},
		{1500, "GET a", "$-1", false},
		{1500, "KEYS *", "*1 $1 b", false},
		{1500, "GET b; TTL b", "$1 2 :-1", true},
	} {
		r := request(t, c.pipeline)
		if assert.Equal(t, c.exact, s.Read(r, c.at, true), c.pipeline); !c.exact {
			s.Read(r, c.at, false)
		}
		assert.Equal(t, c.want, replies(r))
	}
}

func TestFastScanDoesNotPushOutASlowOne(t *testing.T) {
	var c cursors
	key := make([]byte, 1000)
	slow, first := c.add(key), c.add(key)
	for fast, n := first, 0; n < 40_000; n++ {
		_, known := c.find(fast)
		require.True(t, known)
		fast = c.add(key)
	}
	_, slowKnown := c.find(slow)
	_, firstKnown := c.find(first)
	assert.Equal(t, []bool{true, false}, []bool{slowKnown, firstKnown})
	assert.LessOrEqual(t, c.bytes, maxCursorBytes)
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
	db := OpenStore(t, "/store", simfs.New())
	require.NoError(t, db.Put([]byte("a"), nil))
	life, end := context.WithCancel(t.Context())
	end()
	r := &Request{steps: []step{{cmd: lookUp([]byte("dbsize")), args: [][]byte{nil}}}, life: life}
	NewStore(db, nil, wallClock).Read(r, 0, false)
	assert.Equal(t, "-ERR context canceled\r\n", string(r.out.Bytes))
}

// FuzzRequest reaches every handler with what a peer might send.
func FuzzRequest(f *testing.F) {
	for _, cmd := range table {
		s := step{args: [][]byte{[]byte(cmd.name)}}
		for len(s.args) < max(cmd.arity, -cmd.arity) {
			s.args = append(s.args, []byte("1"))
		}
		f.Add((&Request{steps: []step{{kind: transactionStep, size: 1}, s}}).Append(nil))
	}
	db, err := lsm.Open("/store", &lsm.Options{FS: simfs.New(), Sync: lsm.SyncNever, MemoryBudget: 4 << 20})
	require.NoError(f, err)
	defer func() { require.NoError(f, db.Close()) }()
	s := NewStore(db, []byte("k"), wallClock)
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := DecodeRequest(&wire.Decoder{Rest: data})
		if err != nil || slices.ContainsFunc(r.steps, func(s step) bool { return s.cmd != nil && s.cmd.name == "setrange" && len(s.args[2]) > 5 }) {
			return
		}
		require.NoError(t, s.Write(Group{Requests: []*Request{r}}))
		require.Positive(t, r.answered)
	})
}
