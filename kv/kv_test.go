package kv_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

func TestKindsKeepTheNumbersThatAreOnDisk(t *testing.T) {
	stored := map[kv.Kind]uint8{kv.Delete: 0, kv.Put: 1}
	for kind, number := range stored {
		require.Equal(t, number, uint8(kind))
	}
	for n := range 256 {
		_, listed := stored[kv.Kind(n)]
		require.Equal(t, listed, kv.Kind(n).Known(), "kind %d", n)
	}
}

func TestDamageIsFoundThroughWrappingAndSaysWhereItIs(t *testing.T) {
	damage := &kv.CorruptError{File: "000214.sst", Offset: 81920, Reason: "checksum mismatch"}
	err := fmt.Errorf("reading: %w", errors.Join(errors.New("closing failed too"), damage))

	require.ErrorIs(t, err, kv.ErrCorrupt)
	require.NotErrorIs(t, err, kv.ErrNewerFormat)
	require.NotErrorIs(t, kv.ErrNewerFormat, kv.ErrCorrupt, "a newer file must never be repaired")
	require.ErrorContains(t, err, "000214.sst is damaged at offset 81920: checksum mismatch")
	var found *kv.CorruptError
	require.ErrorAs(t, err, &found)
	require.Same(t, damage, found)
}
