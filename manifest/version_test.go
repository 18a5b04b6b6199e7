package manifest

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

const keySpace = 60

// key returns the ith key in order. The first is empty.
func key(i int) []byte { return bytes.Repeat([]byte{byte(i)}, min(i, 1)) }

func file(number uint64) File { return File{Number: number, ID: ^number, Size: 100 + int64(number)} }

func table(number uint64, smallest, largest int) *Table {
	return &Table{File: file(number), Properties: kv.Properties{
		Smallest: key(smallest), Largest: key(largest),
		MinSeq: 1, MaxSeq: 9, Entries: 5, Keys: 4, Deletes: 3, RawBytes: 70,
	}}
}

func randomTable(rng *rand.Rand, number uint64) *Table {
	smallest := rng.IntN(keySpace)
	return table(number, smallest, smallest+rng.IntN(10))
}

// reaching is Overlapping, without a search.
func reaching(tables []*Table, smallest, largest []byte) (numbers []uint64) {
	for _, t := range tables {
		if bytes.Compare(t.Smallest, largest) <= 0 && bytes.Compare(t.Largest, smallest) >= 0 {
			numbers = append(numbers, t.Number)
		}
	}
	return numbers
}

func TestEditsAgreeWithAListOfTablesForEachLevel(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			v, model := new(Version), [Levels][]*Table{}
			for number := range uint64(120) {
				added, removed := randomTable(rng, number), rng.Uint64N(2*number+1)
				e := Edit{Remove: []uint64{removed}, Level: rng.IntN(Levels), Tables: []*Table{added}}
				want := model
				for level := range want {
					want[level] = slices.DeleteFunc(slices.Clone(want[level]), func(t *Table) bool { return t.Number == removed })
				}
				before := v.Encode()
				next, err := v.Apply(e)
				requireSameVersion(t, mustRead(t, before), v)
				if e.Level > 0 && reaching(want[e.Level], added.Smallest, added.Largest) != nil {
					require.ErrorContains(t, err, "overlap")
					continue
				}
				require.NoError(t, err)
				require.Equal(t, number+1, next.NextNumber)
				want[e.Level] = append(want[e.Level], added)
				v, model = next, want
				requireSameVersion(t, v, mustRead(t, v.Encode()))
				requireReadOrder(t, v, model, randomTable(rng, 0))
			}
		})
	}
}

// requireReadOrder checks that v's runs lead to the tables that reach into probe,
// and for one key, to the newest first.
func requireReadOrder(t *testing.T, v *Version, model [Levels][]*Table, probe *Table) {
	newestFirst := slices.Concat(model[:]...)
	slices.Reverse(newestFirst[:len(model[0])])
	require.Equal(t, Run(newestFirst).Bytes(), v.TableBytes())

	var point, stretch []uint64
	numbers := func(dst []uint64, run Run) []uint64 {
		for _, t := range run {
			dst = append(dst, t.Number)
		}
		return dst
	}
	for _, run := range v.Runs() {
		point = numbers(point, run.Overlapping(probe.Smallest, probe.Smallest))
		stretch = numbers(stretch, run.Overlapping(probe.Smallest, probe.Largest))
	}
	require.Equal(t, reaching(newestFirst, probe.Smallest, probe.Smallest), point)
	require.ElementsMatch(t, reaching(newestFirst, probe.Smallest, probe.Largest), stretch)
}

func TestNeighboursThatDoNotOverlapShareARun(t *testing.T) {
	a, b, c, d := table(1, 1, 2), table(2, 5, 6), table(3, 6, 7), table(4, 3, 4)
	require.Equal(t, []Run{{d, c}, {a, b}}, Stack([]*Table{a, b, c, d}))
}

func TestEditReplacesLogsInOrderAndNeverLowersCounters(t *testing.T) {
	v := &Version{NextNumber: 9, FlushedSeq: 50, Logs: []File{file(1), {Number: 2, ID: 7}, file(3)}}
	next, err := v.Apply(Edit{FlushedSeq: 49, Remove: []uint64{1}, Logs: []File{file(2)}})
	require.NoError(t, err)
	require.Equal(t, &Version{NextNumber: 9, FlushedSeq: 50, Logs: []File{file(2), file(3)}}, next)

	next, err = next.Apply(Edit{FlushedSeq: 51, Remove: []uint64{2, 3}, Logs: []File{file(20)}})
	require.NoError(t, err)
	require.Equal(t, &Version{NextNumber: 21, FlushedSeq: 51, Logs: []File{file(20)}}, next)
}

func TestTableMovesBetweenLevelsButIsNeverInTwo(t *testing.T) {
	moved := table(1, 1, 2)
	v := &Version{NextNumber: 2, Level0: []*Table{moved}}
	_, err := v.Apply(Edit{Level: 3, Tables: []*Table{moved}})
	require.ErrorContains(t, err, "file 1")
	next, err := v.Apply(Edit{Remove: []uint64{1}, Level: 3, Tables: []*Table{moved}})
	require.NoError(t, err)
	require.Empty(t, next.level(0))
	require.Equal(t, []*Table{moved}, next.level(3))
}

func TestValueFilesAndIngestRecordsLastAsLongAsATableNeedsThem(t *testing.T) {
	v := sample()
	require.Equal(t, []ValueFile{{file(10), 34}, {file(11), 9}}, v.ValueFiles())
	require.Equal(t, []File{file(12)}, v.Receipts())
	require.Equal(t, v.TableBytes()+43, v.Weight())

	v, err := v.Apply(Edit{Remove: []uint64{5, 2}})
	require.NoError(t, err)
	require.Equal(t, []ValueFile{{file(10), 30}}, v.ValueFiles())
	require.Equal(t, []File{file(12)}, v.Receipts())

	v, err = v.Apply(Edit{Remove: []uint64{1}})
	require.NoError(t, err)
	require.Empty(t, v.ValueFiles())
	require.Empty(t, v.Receipts())
}

func TestNextNumberPassesEveryFileOfANewTable(t *testing.T) {
	pointing, loaded := table(1, 1, 2), table(1, 1, 2)
	pointing.Values, loaded.Receipt = []ValueFile{{file(20), 1}}, file(20)
	for _, added := range []*Table{pointing, loaded} {
		v, err := new(Version).Apply(Edit{Tables: []*Table{added}})
		require.NoError(t, err)
		require.Equal(t, uint64(21), v.NextNumber)
	}
}
