package compaction

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

const largeTableBytes = 50 << 20

// largeStore returns a store of 20,000 tables whose levels are in shape. Each table
// points into the given number of value files.
func largeStore(filesPerTable int) *manifest.Version {
	const tables = 20_000
	v := &manifest.Version{NextNumber: 1 << 30}
	number := uint64(1)
	for level, n := bottom, tables*9/10; n > 0 && level > 0; level, n = level-1, n/10 {
		step := 100_000_000 / n
		for i := range n {
			s := sketch{from: fmt.Sprintf("key%09d", i*step), to: fmt.Sprintf("key%09d", (i+1)*step-1), size: largeTableBytes, hidden: 1000}
			for j := range filesPerTable {
				file := 1<<20 + (int(number)+j)%tables
				s.values = append(s.values, valueFile(uint64(file), int64(filesPerTable)<<20, 1<<20))
			}
			v.Deeper[level] = append(v.Deeper[level], s.table(number))
			number++
		}
	}
	return v
}

func largePolicy(mood Mood) Policy {
	return Policy{
		MemtableBytes: 64 << 20, TableBytes: largeTableBytes, ValueFileBytes: 8 << 20, TableKeys: 1 << 30,
		JobBytes: 4 << 30, Mood: mood, OldestSeq: kv.MaxSeq,
	}
}

// BenchmarkPick times the worst case, in which every rule looks at every table.
func BenchmarkPick(b *testing.B) {
	for _, files := range []int{0, 8} {
		v := largeStore(files)
		b.Run(fmt.Sprint(files, " value files a table"), func(b *testing.B) {
			for b.Loop() {
				require.Nil(b, Pick(v, largePolicy(Idle)))
			}
		})
	}
	b.Run("a load in level 0", func(b *testing.B) {
		v := &manifest.Version{Level0: largeStore(0).Deeper[bottom]}
		for b.Loop() {
			require.True(b, Pick(v, largePolicy(Busy)).Move)
		}
	})
}

func BenchmarkCount(b *testing.B) {
	for _, files := range []int{0, 8} {
		v := largeStore(files)
		b.Run(fmt.Sprint(files, " value files a table"), func(b *testing.B) {
			for b.Loop() {
				Count(v, largePolicy(Busy))
			}
		})
	}
}

func TestALargeStoreIsCountedAndPickedWithFewAllocations(t *testing.T) {
	v := largeStore(8)
	want := Census{Bytes: v.TableBytes()}
	for _, table := range v.Tables {
		want.TableGarbage += table.HiddenBytes
	}
	for _, f := range v.ValueFiles() {
		want.Bytes += f.Size
		want.ValueGarbage += deadBytes(f)
	}
	require.Equal(t, want, Count(v, largePolicy(Busy)))
	require.Less(t, testing.AllocsPerRun(1, func() { Pick(v, largePolicy(Idle)) }), 100.0)
}
