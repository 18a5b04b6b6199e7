package compaction

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// withLongKeyFlushes returns a version with n tables of one longest key each, over a wide
// table. Each holds that key five times: in its block, its index, its root and its properties.
func withLongKeyFlushes(t *testing.T, n int) *manifest.Version {
	sketches := []sketch{{level: bottom, from: "0", to: "z", size: 24 << 20, entries: 1000}}
	for i := range n {
		key := fmt.Sprintf("k%03d", i) + strings.Repeat("x", kv.MaxKeyBytes-4)
		sketches = append(sketches, sketch{from: key, to: key, size: 5 * kv.MaxKeyBytes, entries: 1})
	}
	return version(t, sketches...)
}

func TestFlushesThatAreLargeOnlyByTheirBoundsAreJoined(t *testing.T) {
	policy := Policy{MemtableBytes: 4 << 20, TableBytes: 16 << 20, ValueFileBytes: 1 << 20, JobBytes: 256 << 20, OldestSeq: kv.MaxSeq}
	job := Pick(withLongKeyFlushes(t, 12), policy)
	require.NotNil(t, job)
	require.True(t, job.Join)
	require.Len(t, job.Upper, 12)
}

func TestAnIdleStoreMergesTablesDownOnceTheirBoundsWasteSpace(t *testing.T) {
	policy := Policy{MemtableBytes: 4 << 20, TableBytes: 16 << 20, ValueFileBytes: 1 << 20, JobBytes: 256 << 20, OldestSeq: kv.MaxSeq, Mood: Idle}
	require.Nil(t, Pick(withLongKeyFlushes(t, 3), policy))
	job := Pick(withLongKeyFlushes(t, 10), policy)
	require.NotNil(t, job)
	require.Positive(t, job.To)
	require.Len(t, job.Upper, 10)
}
