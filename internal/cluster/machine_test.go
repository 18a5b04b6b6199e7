package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/cluster/raftlog"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/internal/wire"
	"github.com/varve/varve/lsm"
)

// offline returns a node's stores, with no Raft and no network.
func offline(t *testing.T, disk *simfs.FS) *Node {
	n := &Node{cfg: Config{Dir: "/node", FS: disk, Logger: slog.New(slog.DiscardHandler)}, ctx: t.Context(), port: new(port)}
	db, err := lsm.Open("/node/"+logDir, &lsm.Options{FS: disk, MemoryBudget: 4 << 20, Logger: n.cfg.Logger})
	require.NoError(t, err)
	n.log = raftlog.Store{DB: db, Life: n.ctx}
	n.machine, err = openMachine(n.ctx, &n.cfg, 4<<20, false)
	require.NoError(t, err)
	require.NoError(t, n.checkData())
	t.Cleanup(func() { require.NoError(t, errors.Join(n.machine.close(), db.Close())) })
	return n
}

func encoded(command string) []byte {
	words := strings.Fields(command)
	b := wire.AppendUvarints(nil, 1, 0, uint64(len(words)))
	for _, word := range words {
		b = wire.AppendBytes(b, []byte(word))
	}
	return b
}

// apply returns the reply to a command, or nothing if it was passed over.
func (n *Node) apply(index uint64, time int64, command string) string {
	o, _ := n.machine.Apply(&raft.Log{Index: index, Term: 1, Data: encodeEntry(time, 0, [][]byte{encoded(command)})}).(*outcome)
	if o == nil {
		return ""
	}
	return strings.Join(strings.Fields(string(o.requests[0].Answer().Replies)), " ")
}

func TestNoEntryIsAppliedTwiceOrLeftOutAfterAPowerCut(t *testing.T) {
	disk, rng := simfs.New(), rand.New(rand.NewPCG(1, 1))
	for last := uint64(20); last <= 200; last += 20 {
		n := offline(t, disk)
		for i := uint64(1); i <= last; i++ {
			if n.apply(i, 1, "INCR n"); rng.IntN(50) == 0 {
				require.NoError(t, n.machine.data.Load().db.Sync())
			}
		}
		require.Equal(t, fmt.Sprint(":", last+1), n.apply(last+1, 1, "INCR n"))
		disk = disk.PowerCut(rng)
	}
}

func TestTimeComesFromTheEntriesAndNeverRunsBack(t *testing.T) {
	disk := simfs.New()
	n := offline(t, disk)
	n.apply(1, 5000, "SET a 1 PX 100") // long ago, by this machine's clock
	require.NoError(t, n.machine.data.Load().db.Compact(t.Context(), lsm.Range{}))
	assert.Equal(t, ":40", n.apply(2, 5060, "PTTL a"))
	assert.Equal(t, ":40", n.apply(3, 1000, "PTTL a"))
	n = offline(t, disk.Kill())
	assert.Equal(t, ":40", n.apply(4, 1000, "PTTL a"))
	assert.Equal(t, "$-1", n.apply(5, 5100, "GET a"))
}

func TestValueGrowsNoLargerThanACommand(t *testing.T) {
	n := offline(t, simfs.New())
	assert.Contains(t, n.apply(2, 1, fmt.Sprint("SETRANGE k ", MaxCommandBytes, " x")), "exceeds maximum allowed size")
}

func TestWatchOfAnotherTermAborts(t *testing.T) {
	n := offline(t, simfs.New())
	o := n.machine.Apply(&raft.Log{Index: 1, Term: 3, Data: encodeEntry(1, 2, [][]byte{encoded("INCR n"), encoded("INCR n")})}).(*outcome)
	assert.True(t, o.requests[0].Answer().Undone)
	assert.Equal(t, ":1\r\n", string(o.requests[1].Answer().Replies))
}

func TestFailingDiskDelaysAnEntryAndNeverChangesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := simfs.New()
		n, heals := offline(t, disk), time.Now().Add(time.Minute)
		disk.SetHooks(simfs.Hooks{Fail: func(op simfs.Op) error {
			if op.Changes() && time.Now().Before(heals) {
				return syscall.ENOSPC
			}
			return nil
		}})
		time.AfterFunc(time.Minute/2, func() { assert.ErrorIs(t, n.machine.problem(), syscall.ENOSPC) })
		assert.Equal(t, ":1", n.apply(1, 1, "INCR n"))
		assert.NoError(t, n.machine.problem())
	})
}

func (n *Node) receive(index uint64, stream []byte) error {
	sink, err := snapshots{n}.Create(1, index, 1, raft.Configuration{}, 1, nil)
	if err != nil {
		return err
	}
	if _, err := io.Copy(sink, bytes.NewReader(stream)); err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func snapshotOf(t *testing.T, n *Node) (stream []byte) {
	require.NoError(t, n.withCheckpoint(func(r io.Reader, size int64) (err error) {
		stream, err = io.ReadAll(r)
		assert.Len(t, stream, int(size))
		return err
	}))
	return stream
}

func TestPowerCutWhileInstallingLeavesTheOldStateOrTheNew(t *testing.T) {
	leader, disk, rng := offline(t, simfs.New()), simfs.New(), rand.New(rand.NewPCG(1, 1))
	leader.apply(50, 1, "MSET a new b "+strings.Repeat("x", 5000))
	follower := offline(t, disk)
	follower.apply(3, 1, "MSET a old c old")
	require.NoError(t, follower.machine.data.Load().db.Sync())
	var images []*simfs.FS
	disk.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
		if op.Changes() {
			images = append(images, disk.PowerCut(rng), disk.Kill())
		}
	}})
	require.NoError(t, follower.receive(40, snapshotOf(t, leader)))
	disk.SetHooks(simfs.Hooks{})
	assert.Empty(t, follower.apply(45, 1, "DEL a"), "the data was ahead of the snapshot")

	seen := map[string]int{}
	for _, image := range append(images, disk.PowerCut(rng)) {
		t.Run("image", func(t *testing.T) {
			n := offline(t, image)
			seen[fmt.Sprint(n.machine.applied.Load(), " ", n.apply(60, 1, "MGET a c"))]++
			names, err := image.List("/node")
			require.NoError(t, err)
			assert.Len(t, names, 2)
		})
	}
	assert.Len(t, seen, 2)
	assert.Positive(t, seen["3 *2 $3 old $3 old"])
	assert.Positive(t, seen["50 *2 $3 new $-1"])
}

func TestDamagedSnapshotIsRefused(t *testing.T) {
	leader, follower := offline(t, simfs.New()), offline(t, simfs.New())
	leader.apply(50, 1, "SET a unmistakable")
	stream := snapshotOf(t, leader)
	assert.ErrorIs(t, follower.receive(40, bytes.ReplaceAll(stream, []byte("unmistakable"), []byte("unmistakabl3"))), lsm.ErrCorrupt)
	assert.Error(t, follower.receive(40, stream[:len(stream)/2]))
	assert.Zero(t, follower.machine.applied.Load())
}

func TestTakingASnapshotCopiesNothing(t *testing.T) {
	disk := simfs.New()
	n := offline(t, disk)
	n.apply(5, 1, "SETRANGE a 1000000 x")
	require.NoError(t, n.machine.data.Load().db.Compact(t.Context(), lsm.Range{}))
	n.apply(6, 1, "SET b 1")
	disk.SetHooks(simfs.Hooks{After: func(op simfs.Op) { assert.False(t, op.Kind == "create" && !strings.Contains(op.Path, logDir), op) }})
	point, err := n.machine.Snapshot()
	require.NoError(t, err)
	sink, err := snapshots{n}.Create(1, 6, 1, raft.Configuration{}, 1, nil)
	require.NoError(t, errors.Join(err, point.Persist(sink), sink.Close()))
	disk.SetHooks(simfs.Hooks{})
	assert.EqualValues(t, 6, offline(t, disk.PowerCut(rand.New(rand.NewPCG(1, 1)))).machine.applied.Load())
}

func TestSnapshotThatStallsIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := offline(t, simfs.New())
		near, far := net.Pipe()
		defer closeQuietly(far)
		n.port.conns = map[*trackedConn]struct{}{}
		l, err := n.port.track(near)
		require.NoError(t, err)
		l.raft.Store(true)
		sink, err := snapshots{n}.Create(1, 5, 1, raft.Configuration{}, 1, nil)
		require.NoError(t, err)
		time.AfterFunc(stallTime/2, func() { _, _ = far.Write([]byte("x")) })
		start := time.Now()
		_, err = io.Copy(sink, l)
		assert.ErrorIs(t, err, io.ErrClosedPipe)
		assert.Equal(t, stallTime*3/2, time.Since(start))
		require.NoError(t, sink.Cancel())
	})
}

func TestCallIsShortAndCommitsNothingBeyondItself(t *testing.T) {
	big := &raft.Log{Data: make([]byte, 5<<20)}
	args := raft.AppendEntriesRequest{PrevLogEntry: 10, LeaderCommitIndex: 50, Entries: []*raft.Log{big, big}}
	limitAppend(&args)
	assert.Len(t, args.Entries, 1)
	assert.EqualValues(t, 11, args.LeaderCommitIndex)
}
