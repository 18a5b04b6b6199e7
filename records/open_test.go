package records_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/records"
)

// herdSize makes a build of byName take several steps, and exceeds the sample.
const herdSize = 1500

func nameOf(id int64) string { return fmt.Sprintf("Cow %0200d", id) }

func fill(t *testing.T, db *lsm.DB, schema records.Schema[Cow, int64]) *records.Collection[Cow, int64] {
	cows := open(t, db, schema)
	require.NoError(t, db.Update(func(txn *lsm.Txn) error {
		for id := range int64(herdSize) {
			require.NoError(t, cows.In(txn).Insert(Cow{ID: id, Name: nameOf(id)}))
		}
		return nil
	}))
	return cows
}

func TestIndexBuildSurvivesAPowerCutAtAnyPoint(t *testing.T) {
	disk, rng := simfs.New(), rand.New(rand.NewPCG(1, 0))
	db := openOn(t, disk)
	fill(t, db, herd)
	var images []*simfs.FS
	disk.SetHooks(simfs.Hooks{After: func(op simfs.Op) {
		if op.Kind == "sync" || op.Changes() && rng.IntN(30) == 0 {
			images = append(images, disk.PowerCut(rng))
		}
	}})
	open(t, db, withUnique(herd, byName))
	disk.SetHooks(simfs.Hooks{})
	require.Greater(t, len(images), 4)
	for i, image := range images {
		db, want := openOn(t, image), herdSize
		if i%2 == 0 { // the earlier program runs in between
			old := herd
			old.Drop = []string{"name"}
			require.NoError(t, open(t, db, old).Delete(0))
			want--
		}
		assert.Len(t, collect(t, open(t, db, withUnique(herd, byName)).Find(byName)), want)
		assert.Equal(t, 1+3*want, countKeys(t, db))
		require.NoError(t, db.Close())
	}
}

func TestCancelledBuildGoesOnAtTheNextOpen(t *testing.T) {
	db := openOn(t, simfs.New())
	fill(t, db, herd)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	visits := map[int64]int{}
	counted := records.NewIndex1("name", func(c Cow) string {
		if visits[c.ID]++; c.ID == 800 {
			cancel()
		}
		return c.Name
	})
	_, err := records.Open(ctx, db, withUnique(herd, counted))
	require.ErrorIs(t, err, context.Canceled)
	require.Zero(t, visits[herdSize-1])
	cows := open(t, db, withUnique(herd, counted))
	assert.Equal(t, 1, visits[400], "a record between the samples")
	assert.Len(t, collect(t, cows.Find(counted)), herdSize)
}

func TestUnfinishedIndexIsNoObstacleToTheEarlierSchema(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := fill(t, db, herd)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, err := records.Open(ctx, db, withUnique(herd, byName))
	require.ErrorIs(t, err, context.Canceled)
	require.ErrorIs(t, cows.Delete(1), records.ErrSchema)
	require.NoError(t, open(t, db, herd).Delete(1))
}

func TestUniqueIndexOverDuplicatesNamesThemAndChangesNothing(t *testing.T) {
	db := openOn(t, simfs.New())
	cows := fill(t, db, herd)
	require.NoError(t, cows.Update(Cow{ID: 1400, Name: nameOf(7)}))
	_, err := records.Open(t.Context(), db, withUnique(herd, byName))
	require.ErrorIs(t, err, records.ErrNotUnique)
	assert.ErrorContains(t, err, `record 7 has the same entry in index "name" (id 1400 in "cows")`)
	assert.Equal(t, 1+2*herdSize, countKeys(t, db))
	assert.NoError(t, cows.Delete(1400))
}

func TestUnlistedIndexMustBeDroppedByName(t *testing.T) {
	db := openOn(t, simfs.New())
	before := fill(t, db, withUnique(herd, byName))
	_, err := records.Open(t.Context(), db, herd)
	require.ErrorIs(t, err, records.ErrSchema)
	require.ErrorContains(t, err, `"name"`)

	schema := herd
	schema.Drop = []string{"name", "never was"}
	open(t, db, schema)
	assert.Equal(t, 1+2*herdSize, countKeys(t, db))
	_, err = before.Count(byName)
	assert.ErrorIs(t, err, records.ErrSchema)
	assert.ErrorIs(t, before.Delete(1), records.ErrSchema)
}

func TestWriteThatRacesWithANewIndexIsNotCommitted(t *testing.T) {
	db := openOn(t, simfs.New())
	cows, txn := open(t, db, herd), db.Begin()
	require.NoError(t, cows.In(txn).Insert(Cow{ID: 1}))
	open(t, db, withUnique(herd, byName))
	assert.ErrorIs(t, txn.Commit(), lsm.ErrConflict)
}

func TestConcurrentOpensShareABuild(t *testing.T) {
	db := openOn(t, simfs.New())
	fill(t, db, herd)
	var wg sync.WaitGroup
	for id := range int64(4) {
		wg.Go(func() {
			if cows, err := records.Open(t.Context(), db, withUnique(herd, byName)); assert.NoError(t, err) {
				assert.NoError(t, cows.Delete(id))
			}
		})
	}
	wg.Wait()
	assert.Equal(t, 1+3*(herdSize-4), countKeys(t, db))
}

func withIndex(x records.Index[Cow]) records.Schema[Cow, int64] {
	schema := herd
	schema.Indexes = []records.Index[Cow]{x}
	return schema
}

func TestChangedIndexIsBuiltAgain(t *testing.T) {
	db := openOn(t, simfs.New())
	before := fill(t, db, withIndex(byName))
	lower := records.NewIndex1("name", func(c Cow) string { return strings.ToLower(c.Name) })
	assert.Len(t, collect(t, open(t, db, withIndex(lower)).Find(lower.Is(strings.ToLower(nameOf(700))))), 1)
	assert.ErrorIs(t, before.Delete(1), records.ErrSchema)

	unique := withUnique(herd, lower)
	unique.Indexes = nil
	assert.ErrorIs(t, open(t, db, unique).Insert(Cow{ID: -1, Name: nameOf(700)}), records.ErrNotUnique)

	length := records.NewIndex1("name", func(c Cow) int { return len(c.Name) })
	assert.Len(t, collect(t, open(t, db, withIndex(length)).Find(length.Is(len(nameOf(0))))), herdSize)
	assert.Equal(t, 1+2*herdSize, countKeys(t, db))
}

func TestQueryReportsAChangeThatTheSampleMissed(t *testing.T) {
	db := openOn(t, simfs.New())
	fill(t, db, withIndex(byName))
	subtle := records.NewIndex1("name", func(c Cow) string { return strings.Replace(c.Name, "0700", "x", 1) })
	_, _, err := open(t, db, withIndex(subtle)).Page(subtle)
	assert.ErrorContains(t, err, "give it a new name")
}

func TestChangedIDIsRefused(t *testing.T) {
	db, schema := openOn(t, simfs.New()), herd
	fill(t, db, herd)
	schema.ID = func(c Cow) int64 { return int64(c.Age) }
	_, err := records.Open(t.Context(), db, schema)
	assert.ErrorContains(t, err, "restore the ID function")
	_, err = records.Open(t.Context(), db, records.Schema[Cow, string]{Name: "cows", ID: func(c Cow) string { return c.Name }})
	assert.ErrorContains(t, err, "ids are of kind int")
}

func TestReadOnlyStoreOpensWhatNeedsNoChange(t *testing.T) {
	disk := simfs.New()
	fill(t, openOn(t, disk), herd)
	db, err := lsm.Open("/store", &lsm.Options{FS: disk.Kill(), ReadOnly: true})
	require.NoError(t, err)
	defer func() { require.NoError(t, db.Close()) }()
	assert.Len(t, collect(t, open(t, db, herd).Find(byBreedAge)), herdSize)
	_, err = records.Open(t.Context(), db, withUnique(herd, byName))
	assert.ErrorIs(t, err, lsm.ErrReadOnly)
}

func TestNewerLayoutIsLeftAlone(t *testing.T) {
	db := openOn(t, simfs.New())
	require.NoError(t, db.Put([]byte("\xffrec\x00cows\x00\x01l"), []byte(`{"version":2,"id":{}}`)))
	_, err := records.Open(t.Context(), db, herd)
	assert.ErrorIs(t, err, lsm.ErrNewerFormat)
}

func TestBadSchemaSaysWhatIsWrong(t *testing.T) {
	db := openOn(t, simfs.New())
	for want, schema := range map[string]records.Schema[Cow, int64]{
		"Schema.ID is nil":     {Name: "cows"},
		"cannot name":          {ID: herd.ID},
		"1 to 255 bytes":       withIndex(records.NewIndex1("\xff", herd.ID)),
		"named twice":          withUnique(herd, byBreedAge),
		"each with a function": withIndex(records.NewIndex1[Cow, int]("x", nil)),
		"as NewIndex1":         withIndex(byBreedAge.Is("Angus")),
		"takes indexes":        withIndex(nil),
	} {
		_, err := records.Open(t.Context(), db, schema)
		assert.ErrorContains(t, err, want)
	}
	assert.Zero(t, countKeys(t, db))
}
