package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strconv"
	"time"
)

type cow struct {
	ID    int64
	Breed string
	Age   int
	Name  string
	DNA   []byte
}

// A herd is an engine. Each call is a commit.
type herd interface {
	insert(cow) error
	update(cow) error
	remove(id int64) error
	get(id int64) (cow, error)
	// find gives fn the youngest cows of a breed, from an age on.
	find(breed string, age, limit int, fn func(cow) error) error
	// settle waits for background work.
	settle() error
	close() error
}

type opener func(dir string, synced bool) (herd, error)

type figure struct {
	name         string
	value        float64
	lessIsBetter bool
}

// A run holds the state of the herd, so that every answer can be checked.
type run struct {
	ctx      context.Context
	rng      *rand.Rand
	noise    []byte  // which does not compress
	versions []uint8 // by id
	figures  []figure
	err      error
}

const breeds, ages = 20, 20

func (r *run) cow(id int64) cow {
	h := rand.NewPCG(uint64(id), uint64(r.versions[id])).Uint64()
	return cow{
		ID: id, Breed: "breed " + strconv.Itoa(int(h%breeds)), Age: int(h >> 8 % ages), Name: "cow " + strconv.FormatInt(id, 10),
		DNA: r.noise[h>>32%uint64(len(r.noise)-8000):][:1000+h>>16%7001],
	}
}

func (r *run) check(got cow) error {
	if want := r.cow(got.ID); got.Breed != want.Breed || got.Age != want.Age || got.Name != want.Name || !bytes.Equal(got.DNA, want.DNA) {
		return fmt.Errorf("cow %d came back wrong", got.ID)
	}
	return nil
}

// time calls op with n different ids, in random order, and then any of after.
func (r *run) time(name string, n int, op func(id int64) error, after ...func() error) {
	ids, start := r.rng.Perm(len(r.versions))[:n], time.Now()
	for i := 0; i < n && r.err == nil; i++ {
		r.err = cmp.Or(op(int64(ids[i])), r.ctx.Err())
	}
	for _, call := range after {
		r.err = cmp.Or(r.err, call())
	}
	r.figures = append(r.figures, figure{name + ", ops/s", float64(n) / time.Since(start).Seconds(), false})
}

func (r *run) weigh(name, dir string) {
	var size int64
	r.err = cmp.Or(r.err, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return err
	}))
	r.figures = append(r.figures, figure{name + ", MiB on disk", float64(size) / (1 << 20), true})
}

func measure(ctx context.Context, c config, dir string, open opener) ([]figure, error) {
	r := &run{ctx: ctx, rng: rand.New(rand.NewPCG(1, 2)), noise: make([]byte, 64<<20), versions: make([]uint8, c.cows)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(r.noise) // it never fails
	h, err := open(dir, false)
	if err != nil {
		return nil, err
	}
	insert := func(id int64) error { return h.insert(r.cow(id)) }
	update := func(id int64) error {
		r.versions[id]++
		return h.update(r.cow(id))
	}
	r.time("insert", c.cows, insert, h.settle)
	r.weigh("inserted", dir)
	r.time("get", c.cows/4, func(id int64) error {
		got, err := h.get(id)
		return cmp.Or(err, r.check(got))
	})
	r.time("index range of 50", c.cows/100, func(id int64) error {
		like, found := r.cow(id), 0
		err := h.find(like.Breed, like.Age, 50, func(got cow) error {
			if found++; got.Breed != like.Breed || got.Age < like.Age {
				return fmt.Errorf("cow %d is outside the range", got.ID)
			}
			return r.check(got)
		})
		if err == nil && found == 0 {
			err = fmt.Errorf("the range of cow %d is empty", id)
		}
		return err
	})
	for round := 1; round <= c.rounds; round++ {
		r.time(fmt.Sprint("update, round ", round), c.cows, update, h.settle)
		r.weigh(fmt.Sprint("round ", round), dir)
	}
	if err := cmp.Or(r.err, h.close()); err != nil {
		return nil, err
	}

	if h, err = open(dir, true); err != nil {
		return nil, err
	}
	r.time("synced update", c.cows/100, update)
	if err := cmp.Or(r.err, h.close()); err != nil {
		return nil, err
	}

	if h, err = open(dir, false); err != nil {
		return nil, err
	}
	r.time("delete", c.cows/4, h.remove, h.settle)
	return r.figures, cmp.Or(r.err, h.close())
}
