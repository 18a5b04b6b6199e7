package records_test

import (
	"encoding/json"
	"errors"
	"iter"
	"log/slog"
	"math/big"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/records"
)

var byName = records.NewIndex1("name", func(c Cow) string { return c.Name })

func openOn(t *testing.T, disk *simfs.FS) *lsm.DB {
	db, err := lsm.Open("/store", &lsm.Options{FS: disk, MemoryBudget: 4 << 20, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, db.Close()) })
	return db
}

func open[T any, ID records.Field](t *testing.T, db *lsm.DB, schema records.Schema[T, ID]) *records.Collection[T, ID] {
	t.Helper()
	c, err := records.Open(t.Context(), db, schema)
	require.NoError(t, err)
	return c
}

func collect[T any](t *testing.T, seq iter.Seq2[T, error]) (all []T) {
	t.Helper()
	for record, err := range seq {
		require.NoError(t, err)
		all = append(all, record)
	}
	return all
}

func withUnique(s records.Schema[Cow, int64], x records.Index[Cow]) records.Schema[Cow, int64] {
	s.Unique = []records.Index[Cow]{x}
	return s
}

func countKeys(t *testing.T, db *lsm.DB) (n int) {
	it := db.Iter(lsm.Range{})
	for it.Next() {
		n++
	}
	require.NoError(t, it.Close())
	return n
}

func TestCollectionsAndPlainKeysLieApart(t *testing.T) {
	db := openOn(t, simfs.New())
	require.NoError(t, db.Put([]byte("cows"), []byte("plain")))
	names := []string{"cow", "cows", "cows\x00", "cowsr"}
	schema := herd
	for _, schema.Name = range names {
		require.NoError(t, open(t, db, schema).Insert(Cow{ID: 1, Name: schema.Name}))
	}
	dropped := open(t, db, herd)
	require.NoError(t, records.Drop(db, "cows"))
	for _, schema.Name = range names {
		got := collect(t, open(t, db, schema).Find(byBreedAge))
		if schema.Name == "cows" {
			assert.Empty(t, got)
		} else {
			assert.Equal(t, []Cow{{ID: 1, Name: schema.Name}}, got)
		}
	}
	assert.ErrorIs(t, dropped.Insert(Cow{}), records.ErrSchema)
	assert.Equal(t, 1+1+3*3, countKeys(t, db))
}

func TestRacingWritersKeepAnIndexUnique(t *testing.T) {
	cows := open(t, openOn(t, simfs.New()), withUnique(herd, byName))
	const writers, names = 8, 50
	var won atomic.Int32
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := range names {
				if err := cows.Insert(Cow{ID: int64(w*names + i), Name: strings.Repeat("x", i)}); err == nil {
					won.Add(1)
				} else {
					assert.ErrorIs(t, err, records.ErrNotUnique)
				}
			}
		})
	}
	wg.Wait()
	assert.EqualValues(t, names, won.Load())
	assert.Len(t, collect(t, cows.Find(byBreedAge)), names)
}

func TestLoopSeesOneMomentWhileItWrites(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := open(t, db, herd)
	want := []Cow{{ID: 1, Age: 1}, {ID: 2, Age: 2}, {ID: 3, Age: 3}}
	meddle := func(cows *records.Collection[Cow, int64]) {
		for _, cow := range want {
			require.NoError(t, cows.Upsert(cow))
		}
		var got []Cow
		for cow, err := range cows.Find(byBreedAge) {
			require.NoError(t, err)
			if got = append(got, cow); len(got) == 1 {
				require.NoError(t, errors.Join(cows.Delete(2), cows.Update(Cow{ID: 3, Age: 9})))
			}
		}
		assert.Equal(t, want, got)
	}
	meddle(cows)
	txn := db.Begin()
	meddle(cows.In(txn))
	require.NoError(t, txn.Commit())
	_, err := cows.First(byBreedAge)
	require.NoError(t, err)
	assert.Zero(t, db.Stats().Iterators+db.Stats().Snapshots)
}

func TestQueryInATransactionConflictsWithANewMatch(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := open(t, db, herd)
	txn := db.Begin()
	_, err := cows.In(txn).First(byBreedAge.Is("Angus"))
	require.ErrorIs(t, err, records.ErrNotFound)
	require.NoError(t, cows.In(txn).Insert(Cow{ID: 1, Breed: "Angus"}))
	require.NoError(t, cows.Insert(Cow{ID: 2, Breed: "Angus"}))
	assert.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
}

func TestSnapshotIsReadButNotWritten(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := open(t, db, herd)
	require.NoError(t, db.View(func(r lsm.Reader) error {
		require.NoError(t, cows.Insert(Cow{ID: 1}))
		found, err := cows.In(r).Has(1)
		assert.False(t, found)
		assert.ErrorContains(t, cows.In(r).Insert(Cow{ID: 2}), "snapshot")
		return err
	}))
}

func TestWrongQueryIsAnErrorAndNotAnEmptyResult(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := open(t, db, herd)
	require.NoError(t, errors.Join(cows.Insert(Cow{ID: 1}), cows.Insert(Cow{ID: 2})))
	_, cursor, err := cows.Page(byBreedAge.Limit(1))
	require.NoError(t, err)
	namesake := records.NewIndex2("breed-age", func(c Cow) (string, float64) { return c.Breed, float64(c.Age) })
	for _, c := range []struct {
		query records.Selection[Cow]
		want  string
	}{
		{byName.Is("Bess"), `no index "name"`},
		{namesake.Is("").Above(1), `no index "breed-age" of [bytes float]`},
		{byBreedAge.Limit(0), "the limit is 0"},
		{nil, "nil"},
		{byBreedAge.Descending().After(cursor), "cursor"},
		{cows.ByID().After(cursor), "cursor"},
		{byBreedAge.After(cursor[:len(cursor)-2]), "cursor"},
		{byBreedAge.After("?"), "cursor"},
	} {
		_, err := cows.First(c.query)
		assert.ErrorContains(t, err, c.want)
	}
	other := openOn(t, simfs.New())
	open(t, other, herd)
	_, err = cows.In(other).Count(byBreedAge)
	assert.ErrorIs(t, err, records.ErrSchema)
}

func TestRefusedWriteLeavesATransactionUntouched(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := open(t, db, withUnique(herd, byName))
	require.NoError(t, db.Update(func(txn *lsm.Txn) error {
		assert.ErrorIs(t, cows.In(txn).Insert(Cow{Name: strings.Repeat("x", 64<<10)}), lsm.ErrTooLarge)
		return nil
	}))
	assert.Equal(t, 1, countKeys(t, db))
}

func TestRecordThatWouldNotReadBackIsRefused(t *testing.T) {
	type secretive struct {
		ID     int
		hidden string
		At     time.Time
	}
	db := openOn(t, simfs.New())
	c := open(t, db, records.Schema[secretive, int]{
		Name: "a", ID: func(s secretive) int { return s.ID },
		Indexes: []records.Index[secretive]{records.NewIndex1("hidden", func(s secretive) string { return s.hidden })},
	})
	assert.ErrorContains(t, c.Insert(secretive{hidden: "x"}), `index "hidden" does not survive`)
	assert.ErrorContains(t, c.Insert(secretive{At: time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)}), "encoding a record")
	byHidden := open(t, db, records.Schema[secretive, string]{Name: "b", ID: func(s secretive) string { return s.hidden }})
	assert.ErrorContains(t, byHidden.Insert(secretive{hidden: "x"}), "id does not survive")
	oneWay := open(t, db, records.Schema[int, int]{Name: "c", ID: func(n int) int { return n }, Codec: oneWayCodec{}})
	assert.ErrorContains(t, oneWay.Insert(1), "cannot read back")
}

type oneWayCodec struct{}

func (oneWayCodec) Append(dst []byte, _ int) ([]byte, error) { return dst, nil }
func (oneWayCodec) Decode([]byte) (int, error)               { return 0, assert.AnError }

func TestDefaultCodecCopesWithAddedAndRemovedFields(t *testing.T) {
	type laterCow struct {
		Milk    []float64
		ID      int64
		Age     int32
		Breed   string
		Born    time.Time
		Owners  map[string]int
		Partner *Cow
	}
	db := openOn(t, simfs.New())
	require.NoError(t, open(t, db, herd).Insert(Cow{ID: 1, Breed: "\xff", Age: 3, Name: "Bess", DNA: []byte("ACGT")}))
	index := records.NewIndex2("breed-age", func(c laterCow) (string, int32) { return c.Breed, c.Age })
	later := open(t, db, records.Schema[laterCow, int64]{
		Name: "cows", ID: func(c laterCow) int64 { return c.ID }, Indexes: []records.Index[laterCow]{index},
	})
	rich := laterCow{
		ID: 2, Milk: make([]float64, 200_000), Born: time.Unix(1e9, 123456789).UTC(), Owners: map[string]int{"a": 1}, Partner: &Cow{ID: 9},
	}
	require.NoError(t, later.Insert(rich))
	assert.Equal(t, []laterCow{rich, {ID: 1, Breed: "\xff", Age: 3}}, collect(t, later.Find(index)))
}

type jsonCodec struct{}

func (jsonCodec) Append(dst []byte, c Cow) ([]byte, error) {
	b, err := json.Marshal(c)
	return append(dst, b...), err
}

func (jsonCodec) Decode(data []byte) (c Cow, err error) { return c, json.Unmarshal(data, &c) }

func TestUsersBringTheirOwnCodec(t *testing.T) {
	db, schema := openOn(t, simfs.New()), herd
	schema.Codec = jsonCodec{}
	cows := open(t, db, schema)
	require.NoError(t, cows.Insert(Cow{ID: 1, Name: "Bess"}))
	assert.Equal(t, []Cow{{ID: 1, Name: "Bess"}}, collect(t, cows.All()))
	_, err := records.Open(t.Context(), db, herd)
	assert.ErrorContains(t, err, "has the codec or a field's type changed?")
	_, err = records.Open(t.Context(), db, records.Schema[Cow, int64]{Name: herd.Name, ID: herd.ID, Drop: []string{"breed-age"}})
	assert.ErrorContains(t, err, "has the codec or a field's type changed?", "with no index to sample")
}

func TestRecordsDoNotShareMemory(t *testing.T) {
	cows := open(t, openOn(t, simfs.New()), herd)
	want := []Cow{{ID: 1, DNA: []byte("AAAA")}, {ID: 2, DNA: []byte("CCCC")}}
	require.NoError(t, errors.Join(cows.Insert(want[0]), cows.Insert(want[1])))
	assert.Equal(t, want, collect(t, cows.Find(byBreedAge)))
	assert.Equal(t, want, collect(t, cows.All()))
}

func TestQueryThatGetsRoundTheTypesIsAnError(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := open(t, db, herd)
	named := open(t, db, records.Schema[Cow, string]{Name: "named", ID: func(c Cow) string { return c.Name }})
	var unmade records.Index1[Cow, int64]
	for _, q := range []records.Selection[Cow]{
		unmade.Is(1), unmade.Above(1), named.ByID().Is("Daisy"), records.Range[Cow, int]{Query: byBreedAge.Query}.Above(3),
	} {
		_, err := cows.Count(q)
		assert.ErrorIs(t, err, records.ErrSchema)
	}
}

func openOf[F any](t *testing.T) (*records.Collection[struct{ Field F }, int], error) {
	return records.Open(t.Context(), openOn(t, simfs.New()), records.Schema[struct{ Field F }, int]{Name: "c", ID: func(struct{ Field F }) int { return 1 }})
}

func roundTrip[F any](t *testing.T, field F) F {
	c, err := openOf[F](t)
	require.NoError(t, err)
	require.NoError(t, c.Insert(struct{ Field F }{field}))
	got, err := c.Get(1)
	require.NoError(t, err)
	return got.Field
}

func TestDefaultCodecDropsNoExportedFieldUnasked(t *testing.T) {
	type date time.Time
	type user struct {
		Hash string `json:"-"`
	}
	type node struct {
		Hash string      `json:"-" cbor:"Hash"`
		Lock *sync.Mutex `cbor:"-"`
		Next *node
	}
	_, err := openOf[map[string][]*user](t)
	assert.ErrorContains(t, err, ".Field.Hash out of the store")
	_, err = openOf[date](t)
	assert.ErrorContains(t, err, "exports no field")
	type Sire struct{ Name string }
	type Dam struct{ Name string }
	_, err = openOf[struct {
		Sire
		*Dam
	}](t)
	assert.ErrorContains(t, err, `.Field.Dam.Name would both be stored as "Name"`)
	_, err = openOf[struct {
		A int `cbor:"B,omitempty"`
		B int
	}](t)
	assert.ErrorContains(t, err, "would both be stored")
	_, err = openOf[*struct {
		time.Time
		Note string
	}](t)
	assert.ErrorContains(t, err, "its embedded time.Time alone")
	type calf struct {
		Sire `cbor:"Sire"`
		Dam
	}
	assert.Equal(t, calf{Sire{"a"}, Dam{"b"}}, roundTrip(t, calf{Sire{"a"}, Dam{"b"}}))
	assert.Equal(t, node{Hash: "a", Next: &node{Hash: "b"}}, roundTrip(t, node{Hash: "a", Next: &node{Hash: "b"}}))
	assert.Equal(t, "1/3", roundTrip(t, big.NewRat(1, 3)).String())
	old := time.Date(1880, 1, 2, 3, 4, 5, 6, time.FixedZone("Amsterdam", 19*60+32))
	assert.True(t, old.Equal(roundTrip(t, old)))
}
