package commands_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/server"
	"github.com/varve/varve/internal/server/commands"
	"github.com/varve/varve/vfs"
)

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
	c := start(t, func(cfg *server.Config) {
		cfg.BackupDir, cfg.Backend = dir, server.Single(commands.OpenStore(t, t.TempDir(), vfs.Disk()))
	}).dial()
	assert.Equal(t, "+OK; +OK; +OK", c.Do(t, "SET a 1; BACKUP monday; SET a 2"))
	for _, name := range []string{"monday", "link", "..", "../x", outside, "a/b", `a\b`, ".hidden"} {
		assert.Contains(t, c.Do(t, "BACKUP "+name), "-ERR", name)
	}
	left, err := os.ReadDir(outside)
	require.NoError(t, err)
	assert.Empty(t, left)
	value, err := commands.OpenStore(t, filepath.Join(dir, "monday"), vfs.Disk()).Get([]byte("a"))
	require.NoError(t, err)
	assert.Equal(t, "1", string(value))
}

func TestBackupIsOffByDefault(t *testing.T) {
	assert.Contains(t, start(t).dial().Do(t, "BACKUP x"), "--backup-dir")
}

func TestNothingButAuthWorksWithoutThePassword(t *testing.T) {
	c := start(t, withPassword).dial()
	for name, arity := range commands.Arities() {
		if !slices.Contains([]string{"auth", "hello", "quit", "reset"}, name) {
			assert.Contains(t, c.Do(t, name+strings.Repeat(" help", max(arity, -arity)-1)), "NOAUTH", name)
		}
	}
	assert.Regexp(t, "^-NOAUTH.*; -WRONGPASS.*; -WRONGPASS.*; -WRONGPASS.*; -NOAUTH", c.Do(t, "HELLO 3; AUTH secre; AUTH admin secret; HELLO 3 AUTH default x; GET a"))
	assert.Equal(t, "+OK; +OK; +RESET; -NOAUTH Authentication required.", c.Do(t, "AUTH secret; SET a "+strings.Repeat("x", 100_000)+"; RESET; GET a"))
	assert.Regexp(t, `^%\[\$server .*; _$`, c.Do(t, "HELLO 3 AUTH default secret; GET b"))
	assert.NotContains(t, c.Do(t, "CONFIG GET *; INFO; CLIENT LIST"), "secret")
}

func TestTransactionsAndWatchesAreLimited(t *testing.T) {
	c := start(t, func(cfg *server.Config) { cfg.Limits.QueuedCommands, cfg.Limits.WatchedKeys = 2, 2 }).dial()
	assert.Regexp(t, `QUEUED; -ERR a transaction is limited to 2 .*; -EXECABORT.*; \$-1$`, c.Do(t, "MULTI; INCR a; INCR a; INCR a; EXEC; GET a"))
	assert.Regexp(t, `^-ERR a client may watch 2 .*; \*-1; \$-1$`, c.Do(t, "WATCH a b c; MULTI; INCR a; EXEC; GET a"))
	assert.Equal(t, "+OK; +OK; +OK; +QUEUED; *[$-1]", c.Do(t, "WATCH a a a; WATCH a b; MULTI; GET a; EXEC"))
}

func TestFailedTransactionUndoesItsSettings(t *testing.T) {
	c := start(t).dial()
	assert.Regexp(t, `; -ERR too large.*; \$-1$`, c.Do(t, "MULTI; CLIENT SETNAME me; SET "+strings.Repeat("k", 70_000)+" 1; EXEC; CLIENT GETNAME"))
}
