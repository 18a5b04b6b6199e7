package deadranges

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/format/batch"
	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/kv"
)

var keys = []string{"", "a", "a\x00", "a\x00\x00", "b", "c", "d", "e", "f", "g", "h", "i"}

const times = 4

// A store drives a Keeper and a Private as the engine does, and remembers every state.
type store struct {
	keeper  Keeper
	private Private
	pool    Pool
	t       *testing.T
	rng     *rand.Rand
	// deadFrom has, by sequence number and key, the time from which the key is dead.
	deadFrom [][]int64
	found    int
}

func (s *store) seq() uint64 { return uint64(len(s.deadFrom) - 1) }

func (s *store) recentSeq() uint64 { return s.seq() - s.rng.Uint64N(min(s.seq(), 12)+1) }

func (s *store) write() {
	var b batch.Batch
	for range 1 + s.rng.IntN(3) {
		state, i := slices.Clone(s.deadFrom[s.seq()]), s.rng.IntN(len(keys))
		switch key := []byte(keys[i]); s.rng.IntN(8) {
		case 0, 1:
			state[i] = kv.Never
			b.Add(kv.Put, key, nil)
			s.private.Cut(key)
		case 2, 3:
			state[i] = s.rng.Int64N(times)
			b.AddExpiring(key, nil, state[i])
			s.private.Cut(key)
		case 4:
			clear(state[i:])
			b.Add(kv.DeleteRange, key, nil)
		default:
			state[i] = 0
			b.Add(kv.Delete, key, nil)
		}
		s.deadFrom = append(s.deadFrom, state)
	}
	s.keeper.Cut(&b)
}

// scan reports what a reader that is a little behind finds dead.
func (s *store) scan() {
	seq, now, start := s.recentSeq(), s.rng.Int64N(times), s.rng.IntN(len(keys))
	end := start
	for end < len(keys)-1 && s.deadFrom[seq][end] <= now && s.rng.IntN(8) > 0 {
		end++
	}
	f := Finding{Start: []byte(keys[start]), End: []byte(keys[end]), DeadFrom: now, Seq: seq, Entries: 100}
	s.keeper.Report(f)
	s.private.Add(f, s.seq(), &s.pool)
	clear(f.Start)
	clear(f.End)
}

func (s *store) check(set *Set, seq uint64) {
	ranges := set.tree().appendTo(nil)
	for i, r := range ranges {
		require.False(s.t, r.empty())
		require.True(s.t, i == 0 || bytes.Compare(ranges[i-1].End, r.Start) <= 0, "ranges overlap")
	}
	for i := 0; i < len(keys) && set.ValidAt(seq); i++ {
		for now := range int64(times) {
			r := set.Find([]byte(keys[i]), now)
			if r == nil {
				continue
			}
			s.found++
			if now < s.deadFrom[seq][i] || keys[i] < string(r.Start) || keys[i] >= string(r.End) {
				require.Fail(s.t, "wrong range", "%q at %d, time %d: [%q, %q)", keys[i], seq, now, r.Start, r.End)
			}
		}
	}
}

func TestNoRangeHasALiveKeyForAnyReaderThatMayUseIt(t *testing.T) {
	seeds.Each(t, 40, func(t *testing.T, rng *rand.Rand) {
		s := &store{t: t, rng: rng, deadFrom: [][]int64{make([]int64, len(keys))}}
		s.keeper.MaxBytes = seeds.Pick[int64](rng, 1<<10, 1<<20)
		for range 600 {
			switch n := rng.IntN(20); {
			case n < 5:
				s.write()
			case n < 13:
				s.scan()
			case n < 19:
				s.keeper.Adopt(s.seq())
			default:
				s.keeper.Age()
			}
			for _, set := range []*Set{s.keeper.Current(), s.private.Current()} {
				require.True(t, set.ValidAt(s.seq()))
				s.check(set, s.seq())
				s.check(set, s.recentSeq())
			}
		}
		require.Greater(t, s.found, 1000)
	})
}

func newKeeper() *Keeper { return &Keeper{MaxBytes: 1 << 20} }

func finding(start, end string, seq uint64) Finding {
	return Finding{Start: []byte(start), End: []byte(end), Seq: seq, Entries: 20}
}

func adopt(k *Keeper, start, end string) {
	k.Report(finding(start, end, 1))
	k.Adopt(1)
}

func put(k *Keeper, key string) {
	var b batch.Batch
	b.Add(kv.Delete, []byte("b"), nil)
	b.Add(kv.Put, []byte(key), nil)
	k.Cut(&b)
	clear(b.Data)
}

// list returns the ranges that readers can jump.
func list(s *Set) (ranges []string) {
	for _, r := range s.tree().appendTo(nil) {
		if !r.watched {
			ranges = append(ranges, fmt.Sprintf("%s..%s", r.Start, r.End))
		}
	}
	return ranges
}

func TestRangesThatTouchAreJoinedAndAPutCutsOutOnlyItsKey(t *testing.T) {
	k := newKeeper()
	adopt(k, "a", "c")
	adopt(k, "e", "g")
	adopt(k, "x", "y")
	adopt(k, "c", "e")
	before := k.Current()
	put(k, "d")
	put(k, "x")
	require.Equal(t, []string{"a..d", "d\x00..g", "x\x00..y"}, list(k.Current()))
	require.Equal(t, []string{"a..g", "x..y"}, list(before))
}

func TestAFindingThatWritesHaveOvertakenNeedsASecondOne(t *testing.T) {
	k := newKeeper()
	k.Report(finding("a", "z", 1))
	k.Adopt(5)
	require.Empty(t, list(k.Current()))

	put(k, "m")
	k.Report(finding("a", "z", 4)) // This reader began before the watch did.
	k.Adopt(9)
	require.Empty(t, list(k.Current()))

	k.Report(finding("b", "z", 5))
	k.Adopt(12)
	require.Equal(t, []string{"b..m", "m\x00..z"}, list(k.Current()))
}

func TestARangeThatNobodyJumpsIsDropped(t *testing.T) {
	k := newKeeper()
	adopt(k, "a", "b")
	adopt(k, "c", "d")
	k.Age()
	require.NotNil(t, k.Current().Find([]byte("c"), 0))
	k.Age()
	require.Equal(t, []string{"c..d"}, list(k.Current()))
	k.Age()
	require.Nil(t, k.Current())
}

func TestRangesAreDroppedOnceCuttingThemCostsMoreThanTheySave(t *testing.T) {
	k := newKeeper()
	adopt(k, "a", "z")
	cuts := 0
	for ; k.Current() != nil; cuts++ {
		put(k, fmt.Sprint("c", cuts))
	}
	require.InDelta(t, freeCuts, cuts, freeCuts/8)
}

func TestWhenMemoryIsShortTheRangesThatSaveMostAreKept(t *testing.T) {
	k := newKeeper()
	long := strings.Repeat("0", kv.MaxKeyBytes)
	k.Report(Finding{Start: []byte(long), End: []byte(long[1:] + "1"), Seq: 1, Entries: 1_000_000})
	for i := range 20_000 {
		adopt(k, fmt.Sprintf("k%05da", i), fmt.Sprintf("k%05db", i))
		require.LessOrEqual(t, k.Current().root.totalBytes(), k.MaxBytes)
	}
	require.Greater(t, k.Current().root.totalBytes(), k.MaxBytes/2)
	require.NotNil(t, k.Current().Find([]byte(long), 0))
}

func TestFindingsThatNobodyAdoptsAreBounded(t *testing.T) {
	k := newKeeper()
	for range 100_000 {
		k.Report(finding("a", "b", 1))
	}
	require.Less(t, len(k.findings.queue), 2000)
}

func TestPrivateSetsShareOnePoolAndGiveItBack(t *testing.T) {
	pool := &Pool{MaxBytes: 64 << 10}
	owners := make([]Private, 10)
	for i := range owners {
		for j := range 1000 {
			owners[i].Add(finding(fmt.Sprintf("%04da", j), fmt.Sprintf("%04db", j), 0), 0, pool)
		}
		require.NotEmpty(t, list(owners[i].Current()))
	}
	require.Less(t, pool.usedBytes.Load(), 2*pool.MaxBytes)
	for i := range owners {
		owners[i].Close()
		owners[i].Add(finding("a", "b", 0), 0, pool)
	}
	require.Zero(t, pool.usedBytes.Load())
}
