package records

import (
	"bytes"
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// assertAscending also puts the extremes of a second field after each.
func assertAscending[F Field](t *testing.T, fields ...F) {
	t.Helper()
	for i := 1; i < len(fields); i++ {
		a, b := appendField(nil, fields[i-1]), appendField(nil, fields[i])
		assert.Negative(t, bytes.Compare(appendField(a, uint64(math.MaxUint64)), appendField(b, uint64(0))), "%v, %v", fields[i-1], fields[i])
		assert.False(t, bytes.HasPrefix(b, a) || bytes.HasPrefix(a, b), "%v, %v", fields[i-1], fields[i])
	}
}

func TestEncodingKeepsOrder(t *testing.T) {
	type name string
	type blob []byte
	assertAscending[name](t, "", "\x00", "\x00\x00", "\x00\x01", "\x00\xff", "\x01", "a", "a\x00", "a\x00b", "a\x01", "ab", "\xff", "\xff\xff")
	assertAscending(t, blob{}, blob{0}, blob{0, 0}, blob{0, 1}, blob{1}, blob{255})
	assertAscending[int64](t, math.MinInt64, -256, -1, 0, 1, 255, 256, math.MaxInt64)
	assertAscending[int8](t, -128, -1, 0, 127)
	assertAscending[uint64](t, 0, 1, 256, 1<<63-1, 1<<63, math.MaxUint64)
	assertAscending(t, math.NaN(), math.Inf(-1), -math.MaxFloat64, -1, -5e-324, 0, 5e-324, 1, math.MaxFloat64, math.Inf(1))
	assertAscending[float32](t, -1.5, 0, 1e-45, 3)
	assertAscending(t, false, true)
	assertAscending(t, [16]byte{}, [16]byte{15: 1}, [16]byte{1})
	assertAscending(t, time.Time{}.Add(-1), time.Time{}, time.Unix(-1, 999_999_999), time.Unix(0, 0), time.Unix(0, 1), time.Unix(1<<40, 0))
}

func TestEqualFieldsEncodeAlike(t *testing.T) {
	now := time.Now()
	assert.Equal(t, appendField(nil, now), appendField(nil, now.Round(0).In(time.FixedZone("", 3600))))
	assert.Equal(t, appendField(nil, 0.0), appendField(nil, math.Copysign(0, -1)))
	assert.Equal(t, appendField(nil, math.NaN()), appendField(nil, math.Float64frombits(1<<64-1)))
	assert.Equal(t, appendField(nil, []byte(nil)), appendField(nil, ""))
	assert.Equal(t, appendField(nil, int8(-3)), appendField(nil, int64(-3)))
}
