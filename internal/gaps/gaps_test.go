package gaps

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/batch"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/memtable"
)

var keys = []string{"", "a", "a\x00", "a\x00\x00", "b", "c", "d", "e", "f", "g", "h", "i"}

const times = 4

// A store drives a Keeper as the engine does, and remembers every state.
type store struct {
	Keeper
	t          *testing.T
	rng        *rand.Rand
	mems       []*memtable.Table // newest first
	flushedSeq uint64
	// deadFrom has, by sequence number and key, the time from which the key is dead.
	deadFrom [][]int64
	found    int
}

func (s *store) seq() uint64 { return uint64(len(s.deadFrom) - 1) }

func (s *store) recentSeq() uint64 { return s.seq() - s.rng.Uint64N(min(s.seq(), 12)+1) }

// rotate starts a memtable, and flushes all but the last two.
func (s *store) rotate() {
	mem, err := memtable.New(memtable.Options{Bytes: 256 << 10})
	require.NoError(s.t, err)
	s.t.Cleanup(mem.Free)
	if s.mems = slices.Insert(s.mems, 0, mem); len(s.mems) > 2 {
		s.mems, s.flushedSeq = s.mems[:2], s.flushedSeq+uint64(s.mems[2].Len())
	}
}

func (s *store) write() {
	var b batch.Batch
	first := s.seq() + 1
	for range 1 + s.rng.IntN(3) {
		state, i := slices.Clone(s.deadFrom[s.seq()]), s.rng.IntN(len(keys))
		switch key := []byte(keys[i]); s.rng.IntN(8) {
		case 0, 1:
			state[i] = kv.Never
			b.Add(kv.Put, key, nil)
		case 2, 3:
			state[i] = s.rng.Int64N(times)
			b.AddExpiring(key, nil, state[i])
		case 4:
			clear(state[i:])
			b.Add(kv.DeleteRange, key, nil)
		default:
			state[i] = 0
			b.Add(kv.Delete, key, nil)
		}
		s.deadFrom = append(s.deadFrom, state)
	}
	s.Cut(&b)
	require.True(s.t, s.mems[0].Fits(b.Load))
	b.Apply(s.mems[0], first)
}

// scan proposes what a reader that is a little behind finds dead.
func (s *store) scan() {
	seq, now, start := s.recentSeq(), s.rng.Int64N(times), s.rng.IntN(len(keys))
	end := start
	for end < len(keys)-1 && s.deadFrom[seq][end] <= now && s.rng.IntN(8) > 0 {
		end++
	}
	s.Propose([]byte(keys[start]), []byte(keys[end]), now, seq)
}

func (s *store) check(seq uint64) {
	set := s.Current()
	for i := 0; i < len(keys) && set.Holds(seq); i++ {
		for now := range int64(times) {
			gap := set.Find([]byte(keys[i]), now)
			if gap == nil {
				continue
			}
			if s.found++; now < s.deadFrom[seq][i] || keys[i] < string(gap.Start) || keys[i] >= string(gap.End) {
				require.Fail(s.t, "wrong gap", "%q at %d, time %d: [%q, %q)", keys[i], seq, now, gap.Start, gap.End)
			}
		}
	}
}

func TestNoGapHasALiveKeyForAnyReaderThatMayUseIt(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			s := &store{t: t, rng: rand.New(rand.NewPCG(seed, 0)), deadFrom: [][]int64{make([]int64, len(keys))}}
			s.rotate()
			for range 600 {
				switch n := s.rng.IntN(20); {
				case n < 6:
					s.write()
				case n < 12:
					s.scan()
				case n < 18:
					s.Adopt(s.mems, s.flushedSeq, s.seq())
					require.False(t, s.Proposed())
				default:
					s.rotate()
				}
				require.True(t, s.Current().Holds(s.seq()))
				s.check(s.seq())
				s.check(s.recentSeq())
			}
			require.Greater(t, s.found, 1000)
		})
	}
}

func adopt(k *Keeper, start, end string) {
	k.Propose([]byte(start), []byte(end), 0, 1)
	k.Adopt(nil, 0, 1)
}

func put(k *Keeper, key string) {
	var b batch.Batch
	b.Add(kv.Delete, []byte("b"), nil)
	b.Add(kv.Put, []byte(key), nil)
	k.Cut(&b)
	clear(b.Data)
}

func list(s *Set) (gaps []string) {
	for _, g := range s.gaps {
		gaps = append(gaps, fmt.Sprintf("%s..%s", g.Start, g.End))
	}
	return gaps
}

func TestGapsThatTouchAreJoinedAndAPutCutsOutOnlyItsKey(t *testing.T) {
	var k Keeper
	adopt(&k, "a", "c")
	adopt(&k, "e", "g")
	adopt(&k, "x", "y")
	adopt(&k, "c", "e")
	before := k.Current()
	put(&k, "d")
	put(&k, "x")
	require.Equal(t, []string{"a..d", "d\x00..g", "x\x00..y"}, list(k.Current()))
	require.Equal(t, []string{"a..g", "x..y"}, list(before))
}

func TestGapThatNobodyUsesIsDropped(t *testing.T) {
	var k Keeper
	adopt(&k, "a", "b")
	adopt(&k, "c", "d")
	k.Age()
	require.NotNil(t, k.Current().Find([]byte("c"), 0))
	k.Age()
	require.Equal(t, []string{"c..d"}, list(k.Current()))
	k.Age()
	require.Nil(t, k.Current())
}

func TestGapsAreBoundedInNumberSizeAndUpkeep(t *testing.T) {
	var k Keeper
	long := strings.Repeat("c", maxKeyBytes+1)
	adopt(&k, "a", long)
	require.Nil(t, k.Current())
	adopt(&k, "a", "z")
	put(&k, long)
	require.Nil(t, k.Current())

	adopt(&k, "a", "z")
	for i := range maxCuts + 1 {
		require.NotNil(t, k.Current())
		put(&k, fmt.Sprint("c", i))
	}
	require.Nil(t, k.Current())

	for i := range maxGaps + 10 {
		adopt(&k, fmt.Sprintf("%04da", i), fmt.Sprintf("%04db", i))
	}
	require.Len(t, list(k.Current()), maxGaps)
}
