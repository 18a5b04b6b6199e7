package compat

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/records"
)

// An animal has a field of every kind that an index can hold.
type animal struct {
	ID     int64
	Name   string
	Tag    [16]byte
	Sold   bool
	Born   time.Time
	Weight float64
	Pen    uint16
	DNA    []byte
}

func animalOf(n int) animal {
	return animal{
		ID: int64(n-20) * 0x0101_0101_0101, Name: fmt.Sprintf("é\x00%d", n%7), Tag: [16]byte{byte(n), 15: 0xff}, Sold: n%3 == 0,
		Born: time.Unix(int64(n-20)*1e8, int64(n)).UTC(), Weight: float64(n%9-4) / 3, Pen: uint16(n%5) << 7, DNA: valueOf(n, 100*n),
	}
}

var (
	byTag = records.NewIndex1("tag", func(a animal) [16]byte { return a.Tag })
	byAll = records.NewIndex4("all", func(a animal) (bool, string, uint16, float64) { return a.Sold, a.Name, a.Pen, a.Weight })
	byAge = records.NewIndex1("age", func(a animal) time.Time { return a.Born })

	farm = records.Schema[animal, int64]{
		Name: "farm", ID: func(a animal) int64 { return a.ID },
		Indexes: []records.Index[animal]{byAll, byAge}, Unique: []records.Index[animal]{byTag},
	}
)

func addRecords(t *testing.T, db *lsm.DB, m *model, from, to int) {
	animals, err := records.Open(t.Context(), db, farm)
	require.NoError(t, err)
	for n := from; n < to; n++ {
		require.NoError(t, animals.Insert(animalOf(n)))
		m.records = append(m.records, animalOf(n))
	}
	require.NoError(t, animals.Delete(m.records[0].ID))
	m.records = m.records[1:]
	m.records[0].Name = "renamed"
	require.NoError(t, animals.Update(m.records[0]))
}

// checkRecords finds each record by its id and through every index.
func checkRecords(t *testing.T, db *lsm.DB, want []animal) {
	animals, err := records.Open(t.Context(), db, farm)
	require.NoError(t, err)
	found := func(s records.Selection[animal]) []animal {
		page, _, err := animals.Page(s)
		require.NoError(t, err)
		return page
	}
	want = slices.SortedFunc(slices.Values(want), func(a, b animal) int { return cmp.Compare(a.ID, b.ID) })
	require.Equal(t, want, found(animals.ByID()))
	for _, a := range want {
		assert.Equal(t, []animal{a}, found(byTag.Is(a.Tag)))
		assert.Equal(t, []animal{a}, found(byAge.Is(a.Born)))
		assert.Contains(t, found(byAll.Is(a.Sold).Is(a.Name).Is(a.Pen).Is(a.Weight)), a)
	}
	for _, index := range []records.Selection[animal]{byTag, byAll, byAge} {
		assert.ElementsMatch(t, want, found(index))
	}
}

func TestAReleasedCursorLeadsToTheSamePage(t *testing.T) {
	animals, err := records.Open(t.Context(), emptyStore(t), farm)
	require.NoError(t, err)
	for n := range 3 {
		require.NoError(t, animals.Insert(animalOf(n)))
	}
	for cursor, q := range map[records.Cursor]records.Query[animal]{
		"oKeAx3__6-vr6-vs":                 animals.ByID().Limit(1),
		"ts5Y6n____-IymwAAAAAAH__6-vr6-vs": byAge.Limit(1),
		"cd1yTgIAAAAAAAAAAAAAAAAAAP8":      byTag.Descending().Limit(1),
	} {
		page, _, err := animals.Page(q.After(cursor))
		require.NoError(t, err)
		assert.Equal(t, []animal{animalOf(1)}, page, cursor)
	}
}

// The API's record does not hold the types that a constraint admits.
var _ = []func(){
	field[string], field[[]byte], field[[16]byte], field[bool], field[time.Time], field[float32], field[float64],
	field[int], field[int8], field[int16], field[int32], field[int64], field[time.Duration],
	field[uint], field[uint8], field[uint16], field[uint32], field[uint64],
}

func field[F records.Field]() {}
