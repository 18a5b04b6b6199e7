package main

import (
	"context"
	"errors"
	"time"

	"github.com/varve/varve/lsm"
	"github.com/varve/varve/records"
)

var byBreedAge = records.NewIndex2("breed-age", func(c cow) (string, int) { return c.Breed, c.Age })

type varveHerd struct {
	db   *lsm.DB
	cows *records.Collection[cow, int64]
}

func openVarve(dir string, synced bool) (herd, error) {
	opts := lsm.Options{MemoryBudget: 384 << 20, Sync: lsm.SyncNever}
	if synced {
		opts.Sync = lsm.SyncAlways
	}
	db, err := lsm.Open(dir, &opts)
	if err != nil {
		return nil, err
	}
	cows, err := records.Open(context.Background(), db, records.Schema[cow, int64]{
		Name: "cows", ID: func(c cow) int64 { return c.ID }, Indexes: []records.Index[cow]{byBreedAge},
	})
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return varveHerd{db, cows}, nil
}

func (v varveHerd) insert(c cow) error        { return v.cows.Insert(c) }
func (v varveHerd) update(c cow) error        { return v.cows.Update(c) }
func (v varveHerd) remove(id int64) error     { return v.cows.Delete(id) }
func (v varveHerd) get(id int64) (cow, error) { return v.cows.Get(id) }
func (v varveHerd) close() error              { return v.db.Close() }

func (v varveHerd) find(breed string, age, limit int, fn func(cow) error) error {
	for c, err := range v.cows.Find(byBreedAge.Is(breed).AtLeast(age).Limit(limit)) {
		if err == nil {
			err = fn(c)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (v varveHerd) settle() error {
	for range time.Tick(50 * time.Millisecond) {
		if s := v.db.Stats(); !s.Busy || s.Degraded != nil {
			return s.Degraded
		}
	}
	return nil
}
