package compat

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/tool/transfer"
	"github.com/varve/varve/lsm"
)

func emptyStore(t *testing.T) *lsm.DB {
	db, err := lsm.Open("", &lsm.Options{InMemory: true, Now: func() time.Time { return time.UnixMilli(1_800_000_000_000) }})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	return db
}

func TestAReleasedExportLoadsWhole(t *testing.T) {
	const export = `{"key":"a","value":"é\n"}
{"key":"b","value_base64":"AP8=","expires_ms":1800000000001}
{"key_base64":"/wA=","value":"x"}
`
	db := emptyStore(t)
	source, err := transfer.Open(strings.NewReader(export), transfer.Options{})
	require.NoError(t, err)
	_, err = source.Load(t.Context(), db)
	require.NoError(t, err)
	var got []pair
	it := db.Iter(lsm.Range{})
	for key, value := range it.All() {
		got = append(got, pair{bytes.Clone(key), bytes.Clone(value), max(it.Expiry().UnixMilli(), 0)})
	}
	require.NoError(t, it.Close())
	require.Equal(t, []pair{
		{[]byte("a"), []byte("é\n"), 0}, {[]byte("b"), []byte{0, 0xff}, 1_800_000_000_001}, {[]byte{0xff, 0}, []byte("x"), 0},
	}, got)
}
