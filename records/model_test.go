package records_test

import (
	"bytes"
	"cmp"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/seeds"
	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/records"
)

type item struct {
	ID      int16
	Text    string
	Weight  float64
	Sold    bool
	At      time.Time
	Tag     []byte
	Serial  uint64
	Padding []byte
}

var (
	byAll    = records.NewIndex4("all", func(i item) (string, float64, bool, time.Time) { return i.Text, i.Weight, i.Sold, i.At })
	bySerial = records.NewIndex2("serial", func(i item) ([]byte, uint64) { return i.Tag, i.Serial })
	byAt     = records.NewIndex3("at", func(i item) (bool, time.Time, string) { return i.Sold, i.At, i.Text })
)

func randomItem(rng *rand.Rand) item {
	text := func() string { return seeds.Pick(rng, "", "\x00", "a", "a\x00", "a\x00\x01", "\xff") }
	return item{
		ID: int16(rng.IntN(120) - 60), Text: text(), Tag: []byte(text()), Sold: rng.IntN(2) == 0,
		Weight:  seeds.Pick(rng, math.Inf(-1), -2.5, 0, 1e-300, 7),
		At:      time.Unix(seeds.Pick[int64](rng, -1e10, -1, 0, 1e11), rng.Int64N(2)).UTC(),
		Serial:  rng.Uint64N(30) - 15,
		Padding: make([]byte, seeds.Pick(rng, 0, 10, 3000)),
	}
}

func compareBools(a, b bool) int {
	return cmp.Compare(map[bool]int{true: 1}[a], map[bool]int{true: 1}[b])
}

// An order is the model of an index: a comparison for each field.
type order []func(a, b item) int

var (
	idField     = func(a, b item) int { return cmp.Compare(a.ID, b.ID) }
	textField   = func(a, b item) int { return cmp.Compare(a.Text, b.Text) }
	soldField   = func(a, b item) int { return compareBools(a.Sold, b.Sold) }
	atField     = func(a, b item) int { return a.At.Compare(b.At) }
	allOrder    = order{textField, func(a, b item) int { return cmp.Compare(a.Weight, b.Weight) }, soldField, atField}
	serialOrder = order{func(a, b item) int { return bytes.Compare(a.Tag, b.Tag) }, func(a, b item) int { return cmp.Compare(a.Serial, b.Serial) }}
)

func (o order) compare(a, b item) int {
	for _, field := range o {
		if c := field(a, b); c != 0 {
			return c
		}
	}
	return 0
}

// A model is a slice of items, beside a collection that should hold the same.
type model struct {
	*testing.T
	rng   *rand.Rand
	items []item
	c     *records.Collection[item, int16]
	hasAt bool
}

func (m *model) write() {
	it := randomItem(m.rng)
	others := slices.DeleteFunc(slices.Clone(m.items), func(o item) bool { return o.ID == it.ID })
	exists := len(others) < len(m.items)
	var want, got error
	if slices.ContainsFunc(others, func(o item) bool { return serialOrder.compare(o, it) == 0 }) {
		want = records.ErrNotUnique
	}
	after := append(others, it)
	switch m.rng.IntN(4) {
	case 0:
		if got = m.c.Insert(it); exists {
			want = records.ErrExists
		}
	case 1:
		if got = m.c.Update(it); !exists {
			want = records.ErrNotFound
		}
	case 2:
		got = m.c.Upsert(it)
	default:
		if got, want, after = m.c.Delete(it.ID), nil, others; !exists {
			want = records.ErrNotFound
		}
	}
	if require.ErrorIs(m, got, want); want == nil {
		m.items = after
	}
}

// check bounds r, which has matched the first n fields of like, at random.
func check1[F records.Field](m *model, r records.Range[item, F], o order, like item, n int, field func(item) F) {
	want := slices.DeleteFunc(slices.Clone(m.items), func(i item) bool { return o[:n].compare(i, like) != 0 })
	for range m.rng.IntN(3) {
		edge, kind := randomItem(m.rng), m.rng.IntN(4)
		r = []func(F) records.Range[item, F]{r.Above, r.AtLeast, r.Below, r.AtMost}[kind](field(edge))
		want = slices.DeleteFunc(want, func(i item) bool {
			c := o[n](i, edge)
			return ![]bool{c > 0, c >= 0, c < 0, c <= 0}[kind]
		})
	}
	m.check(r.Query, o, want)
}

func (m *model) check(q records.Query[item], o order, want []item) {
	slices.SortFunc(want, append(slices.Clip(o), idField).compare)
	if m.rng.IntN(2) == 0 {
		q = q.Descending()
		slices.Reverse(want)
	}
	want = append([]item(nil), want...)
	require.Equal(m, want, collect(m.T, m.c.Find(q)))
	count, err := m.c.Count(q)
	require.NoError(m, err)
	require.Len(m, want, count)

	var paged []item
	size := 1 + m.rng.IntN(20)
	for cursor := records.Cursor(""); ; {
		page, next, err := m.c.Page(q.Limit(size).After(cursor))
		require.NoError(m, err)
		require.Len(m, page, min(size, len(want)-len(paged)))
		paged, cursor = append(paged, page...), next
		if require.Equal(m, len(paged) == len(want), next == ""); next == "" {
			break
		}
	}
	require.Equal(m, want, paged)
}

func (m *model) query() {
	x := randomItem(m.rng)
	if len(m.items) > 0 && m.rng.IntN(4) > 0 {
		x = seeds.Pick(m.rng, m.items...)
	}
	switch m.rng.IntN(9) {
	case 0:
		check1(m, m.c.ByID().Range, order{idField}, x, 0, func(i item) int16 { return i.ID })
	case 1:
		check1(m, byAll.Range, allOrder, x, 0, func(i item) string { return i.Text })
	case 2:
		check1(m, byAll.Is(x.Text).Range, allOrder, x, 1, func(i item) float64 { return i.Weight })
	case 3:
		check1(m, byAll.Is(x.Text).Is(x.Weight).Range, allOrder, x, 2, func(i item) bool { return i.Sold })
	case 4:
		check1(m, byAll.Is(x.Text).Is(x.Weight).Is(x.Sold).Range, allOrder, x, 3, func(i item) time.Time { return i.At })
	case 5:
		check1(m, bySerial.Range, serialOrder, x, 0, func(i item) []byte { return i.Tag })
	case 6:
		check1(m, bySerial.Is(x.Tag).Range, serialOrder, x, 1, func(i item) uint64 { return i.Serial })
	case 7:
		m.check(bySerial.Is(x.Tag).Is(x.Serial), serialOrder,
			slices.DeleteFunc(slices.Clone(m.items), func(i item) bool { return serialOrder.compare(i, x) != 0 }))
	default:
		if m.hasAt {
			check1(m, byAt.Is(x.Sold).Range, order{soldField, atField, textField}, x, 1, func(i item) time.Time { return i.At })
		}
	}
	got, err := m.c.Get(x.ID)
	if i := slices.IndexFunc(m.items, func(i item) bool { return i.ID == x.ID }); i < 0 {
		require.ErrorIs(m, err, records.ErrNotFound)
	} else {
		require.Equal(m, m.items[i], got)
	}
}

func (m *model) steps(n int) {
	for range n {
		seeds.Pick(m.rng, m.write, m.write, m.query)()
	}
}

func TestCollectionAgreesWithASortedSlice(t *testing.T) {
	n := uint64(12)
	if testing.Short() {
		n = 2
	}
	errRollBack := errors.New("roll back")
	seeds.Each(t, n, func(t *testing.T, rng *rand.Rand) {
		m, disk := &model{T: t, rng: rng}, simfs.New()
		for range 6 {
			db := openOn(t, disk)
			schema := records.Schema[item, int16]{
				Name: "items", ID: func(i item) int16 { return i.ID },
				Indexes: []records.Index[item]{byAll}, Unique: []records.Index[item]{bySerial}, Drop: []string{"at"},
			}
			if m.hasAt = rng.IntN(2) == 0; m.hasAt {
				schema.Indexes, schema.Drop = append(schema.Indexes, byAt), nil
			}
			c := open(t, db, schema)
			for range 6 {
				m.c = c
				m.steps(30)
				before, outcome := m.items, seeds.Pick(rng, nil, errRollBack)
				require.Equal(t, outcome, db.Update(func(txn *lsm.Txn) error {
					m.c = c.In(txn)
					m.steps(15)
					return outcome
				}))
				if outcome != nil {
					m.items = before
				}
			}
			disk = disk.PowerCut(rng)
		}
	})
}
