package compaction

import (
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// A program that opens a store, puts one key and closes it makes such flushes. They share
// no key, so they are one run, and they cannot move, since a wide table lies under them.
func TestTinyFlushesAreJoinedWhateverLiesBetweenThem(t *testing.T) {
	const flushes, tinyTableBytes = 200, 800
	policy := Policy{MemtableBytes: 512 << 10, TableBytes: 256 << 10, ValueFileBytes: 256 << 10, JobBytes: 32 << 20, OldestSeq: kv.MaxSeq}
	for name, c := range map[string]struct{ every, tableBytes, valueBytes int64 }{
		"some have a large value": {5, tinyTableBytes, 40_000},
		"all have a large value":  {1, tinyTableBytes, 100_000},
		"some are larger":         {10, 40_000, 0},
	} {
		t.Run(name, func(t *testing.T) {
			v := version(t, sketch{level: bottom, from: "0", to: "z", size: 1 << 20})
			replace := func(old []*manifest.Table, s sketch) {
				var err error
				v, err = v.Apply(manifest.Edit{Remove: numbers(old), Tables: []*manifest.Table{s.table(v.NextNumber + 1)}})
				require.NoError(t, err)
			}
			for i := range int64(flushes) {
				key := fmt.Sprintf("k%03d", i)
				flush := sketch{from: key, to: key, size: tinyTableBytes, entries: 1}
				if i%c.every == 0 {
					flush.size = c.tableBytes
				}
				if i%c.every == 0 && c.valueBytes > 0 {
					file := manifest.File{Number: v.NextNumber, ID: 1, Size: c.valueBytes}
					flush.values = []manifest.ValueFile{{File: file, LiveBytes: c.valueBytes}}
				}
				replace(nil, flush)

				for job := Pick(v, policy); job != nil; job = Pick(v, policy) {
					require.True(t, job.Join && job.To == 0, describe(job))
					smallest, largest := bounds(job.Upper)
					joined := sketch{from: string(smallest), to: string(largest), size: manifest.Run(job.Upper).Bytes(), entries: 1}
					for _, table := range job.Upper {
						joined.values = slices.Concat(joined.values, table.Values)
					}
					replace(job.Upper, joined)
				}
			}
			require.Less(t, len(v.Level0), flushes/3)
		})
	}
}
