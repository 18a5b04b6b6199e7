package compat

import (
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/cluster"
	"github.com/varve/varve/internal/cluster/peer"
	"github.com/varve/varve/internal/server"
	"github.com/varve/varve/internal/testkit/resptest"
	"github.com/varve/varve/vfs"
)

// startMember serves a cluster of one, which never dials its own address.
func startMember(t *testing.T, dir string, now int64) (client *resptest.Client, stop func()) {
	log := slog.New(slog.DiscardHandler)
	node, err := cluster.Open(t.Context(), cluster.Config{
		Dir: dir, Name: "a", Peers: peer.List{{Name: "a", Addr: "127.0.0.1:7001"}}, Listen: "127.0.0.1:0", MemoryBytes: 32 << 20,
		Logger: log, Fail: func(err error) { assert.NoError(t, err) }, Clock: func() time.Time { return time.UnixMilli(now) },
	})
	require.NoError(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() {
		assert.NoError(t, server.New(server.Config{Backend: node, Logger: log, Limits: server.DefaultLimits()}).Serve(ctx, l))
	})
	stop = sync.OnceFunc(func() {
		cancel()
		serving.Wait()
		assert.NoError(t, node.Close())
	})
	t.Cleanup(stop)
	client = resptest.Dial(t, l.Addr().String())
	require.Eventually(t, func() bool { return client.Do(t, "EXISTS none") == ":0" }, time.Minute, time.Millisecond)
	return client, stop
}

func TestReleasedMembersOpenWhole(t *testing.T) {
	eachArchive(t, "member", func(t *testing.T, dir string, want contents) {
		client, _ := startMember(t, dir, want.Now)
		all, err := client.Try("RANGE", "-", "+")
		require.NoError(t, err)
		require.Len(t, all.Items, 2*len(want.Pairs))
		for i, p := range want.Pairs {
			expiry, err := client.Try("PEXPIRETIME", string(p.Key))
			require.NoError(t, err)
			at, err := strconv.ParseInt(expiry.Text, 10, 64)
			require.NoError(t, err)
			assert.Equal(t, p, pair{[]byte(all.Items[2*i].Text), []byte(all.Items[2*i+1].Text), max(at, 0)})
		}
		assert.Equal(t, ":1", client.Do(t, "INCR new"))
	})
}

// TestAddMembers makes a power cut take back the last entries from the data, so that
// they must be applied again from Raft's log.
func TestAddMembers(t *testing.T) {
	if *addFlag == "" {
		t.Skip("only with -add")
	}
	dir, crashed, m := t.TempDir(), t.TempDir(), &model{now: 1_800_000_000_000, pairs: map[string]*pair{}}
	client, stop := startMember(t, dir, m.now)
	do := func(pipeline string) { require.NotRegexp(t, "(^|[ [])-", client.Do(t, pipeline)) }
	do("SET flushed 1; FLUSHALL; SET early 1; SET gone 1; INCR n; SET brief 1 PX 5; SET large " + string(valueOf(1, 5000)))
	data, log, err := cluster.Stores(vfs.Disk(), dir)
	require.NoError(t, err)
	require.NoError(t, os.CopyFS(filepath.Join(crashed, filepath.Base(data)), os.DirFS(data)))

	do("INCRBY n 4; DEL gone; SET lasting 1 EX 3600; MSET a 1 b 2; APPEND a x; SETRANGE b 3 y; INCRBYFLOAT f 0.25; RENAME early late")
	do("HELLO 3; WATCH n; MULTI; INCR n; PING; COPY large copy; EXPIRE copy 7200; EXEC")
	for key, value := range map[string]string{"n": "6", "a": "1x", "b": "2\x00\x00y", "f": "0.25", "late": "1", "large": string(valueOf(1, 5000))} {
		m.put(key, []byte(value), 0)
	}
	m.put("lasting", []byte("1"), m.now+3600_000)
	m.put("copy", valueOf(1, 5000), m.now+7200_000)
	m.now += time.Minute.Milliseconds()
	require.NoError(t, os.CopyFS(filepath.Join(crashed, filepath.Base(log)), os.DirFS(log)))
	save(t, "member-crashed", crashed, m)
	stop()
	save(t, "member-closed", dir, m)
}
