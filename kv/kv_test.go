package kv_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
)

func TestKindsKeepTheNumbersThatAreOnDisk(t *testing.T) {
	stored := map[kv.Kind]uint8{kv.Delete: 0, kv.Put: 1, kv.ExpiringPut: 2, kv.Pointer: 3, kv.ExpiringPointer: 4, kv.DeleteRange: 5}
	for kind, number := range stored {
		require.Equal(t, number, uint8(kind))
	}
	for n := range 256 {
		e := kv.Entry{Kind: kv.Kind(n), Value: make([]byte, kv.ExpiryBytes)}
		require.Equal(t, n <= 4, e.Valid(), "kind %d", n)
		require.Equal(t, n >= 1 && n <= 4, e.Kind.HasValue(), "kind %d", n)
		require.Equal(t, n == 2 || n == 4, e.Kind.Expires(), "kind %d", n)
		require.Equal(t, n == 3 || n == 4, e.Kind.IsPointer(), "kind %d", n)
		e.Value = e.Value[1:]
		require.Equal(t, n <= 1 || n == 3, e.Valid(), "kind %d, with no room for a time", n)
	}
}

func TestEntryIsDeadFromItsExpiryOn(t *testing.T) {
	for _, at := range []int64{-5, 0, 1 << 50} {
		e := kv.Entry{Kind: kv.ExpiringPut, Value: append(kv.AppendExpiry(nil, at), "value"...)}
		require.Equal(t, "value", string(e.Payload()))
		require.True(t, e.Live(at-1))
		require.False(t, e.Live(at))
	}
	require.True(t, (&kv.Entry{Kind: kv.Put}).Live(kv.Never-1))
	require.False(t, (&kv.Entry{Kind: kv.Delete}).Live(0))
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
