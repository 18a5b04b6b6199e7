package server

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/wire"
	"github.com/varve/varve/internal/testkit/compat"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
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

func TestLibraryAndClientsShareKeys(t *testing.T) {
	f := start(t)
	require.NoError(t, f.db.PutExpiring([]byte("lib"), []byte("a\r\n+OK\r\n"), time.UnixMilli(4e12)))
	assert.Equal(t, "$a\r\n+OK\r\n; :4000000000000; +OK", f.dial().Do(t, "GET lib; PEXPIRETIME lib; SET net b PXAT 5000000000000"))
	value, err := f.db.Get([]byte("net"))
	require.NoError(t, err)
	at, err := f.db.Expiry([]byte("net"))
	require.NoError(t, err)
	assert.Equal(t, "b 5000000000000", fmt.Sprint(string(value), " ", at.UnixMilli()))
}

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

func TestRangeTakesBoundsDirectionAndALimit(t *testing.T) {
	c := start(t).dial()
	c.Do(t, "MSET a 1 b 2 c 3 d 4")
	for command, want := range map[string]string{
		"- +":                       "*[$a $1 $b $2 $c $3 $d $4]",
		"[b (d":                     "*[$b $2 $c $3]",
		"(b [d novalues":            "*[$c $d]",
		"- [c REV LIMIT 2 NOVALUES": "*[$c $b]",
		"[c [b":                     "*[]",
		"+ +":                       "*[]",
		"- -":                       "*[]",
		"- + LIMIT 0":               "*[]",
		"- + LIMIT -1":              "-ERR LIMIT can't be negative",
		"- + LIMIT":                 "-ERR syntax error",
		"a b":                       "-ERR min or max not valid string range item: use -, +, [key or (key",
	} {
		assert.Equal(t, want, c.Do(t, "RANGE "+command), command)
	}
}

func TestCursorWorksOnAnyConnectionAndIsNeverGuessed(t *testing.T) {
	f := start(t)
	var want, got []string
	for i := range 95 {
		want = append(want, fmt.Sprintf("user:%02d", i))
		require.NoError(t, f.db.Put([]byte(want[i]), nil))
		require.NoError(t, f.db.Put(fmt.Append(nil, "other:", i), nil))
	}
	calls := 0
	for cursor := "0"; cursor != "0" || calls == 0; calls++ {
		reply, err := f.dial().Try("SCAN", cursor, "MATCH", "user:*")
		require.NoError(t, err)
		for _, key := range reply.Items[1].Items {
			got = append(got, key.Text)
		}
		cursor = reply.Items[0].Text
	}
	assert.Equal(t, want, got)
	assert.Equal(t, 10, calls, "only the prefix is scanned")
	assert.Contains(t, f.dial().Do(t, "SCAN 12345"), "-ERR invalid cursor")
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

func TestAnyKeyCanBeTheRandomOne(t *testing.T) {
	f := start(t)
	c, missing := f.dial(), []string{"", "a", "aa", "aab", "ab", "b\x00", "b\x01", "\xff"}
	all := slices.Clone(missing)
	for _, key := range all {
		require.NoError(t, f.db.Put([]byte(key), nil))
	}
	for n := 0; len(missing) > 0; n++ {
		reply, err := c.Try("RANDOMKEY")
		require.NoError(t, err)
		require.Contains(t, all, reply.Text)
		require.Less(t, n, 1_000_000, missing)
		missing = slices.DeleteFunc(missing, func(key string) bool { return key == reply.Text })
	}
}

func TestOversizedKeyUndoesOnlyItsOwnCommand(t *testing.T) {
	c, long := start(t).dial(), strings.Repeat("k", 64<<10+1)
	got := c.Do(t, "SET a 1; MSET b 1 "+long+" 1; MULTI; SET c 1; SET "+long+" 1; EXEC; GET "+long+"; MGET a b c")
	refusal := "-ERR too large: a key of 65537 bytes; the limit is 64 KiB"
	assert.Equal(t, "+OK; "+refusal+"; +OK; +QUEUED; +QUEUED; "+refusal+"; $-1; *[$1 $-1 $-1]", got)
}

func TestBackupGoesOnlyIntoItsDirectory(t *testing.T) {
	dir, outside := t.TempDir(), t.TempDir()
	require.NoError(t, os.Symlink(outside, filepath.Join(dir, "link")))
	c := start(t, func(cfg *Config) { cfg.BackupDir, cfg.Backend = dir, Single(openStore(t, t.TempDir(), vfs.Disk())) }).dial()
	assert.Equal(t, "+OK; +OK; +OK", c.Do(t, "SET a 1; BACKUP monday; SET a 2"))
	for _, name := range []string{"monday", "link", "..", "../x", outside, "a/b", `a\b`, ".hidden"} {
		assert.Contains(t, c.Do(t, "BACKUP "+name), "-ERR", name)
	}
	left, err := os.ReadDir(outside)
	require.NoError(t, err)
	assert.Empty(t, left)
	value, err := openStore(t, filepath.Join(dir, "monday"), vfs.Disk()).Get([]byte("a"))
	require.NoError(t, err)
	assert.Equal(t, "1", string(value))
}

func TestBackupIsOffByDefault(t *testing.T) {
	assert.Contains(t, start(t).dial().Do(t, "BACKUP x"), "--backup-dir")
}

func TestReleasedCommandsStay(t *testing.T) {
	var names []string
	for _, cmd := range table {
		names = append(names, cmd.name)
		for _, s := range cmd.subcommands {
			names = append(names, cmd.name+" "+s.name)
		}
	}
	compat.CheckNames(t, "redis.txt", names)
}

func TestEveryCommandIsInTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../docs/server.md")
	require.NoError(t, err)
	for _, cmd := range table {
		assert.Regexp(t, `\b`+strings.ToUpper(cmd.name)+`\b`, string(manual))
	}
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
