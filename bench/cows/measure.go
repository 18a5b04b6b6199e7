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

// A run is one engine and the state of its herd, so that every answer can be checked.
type run struct {
	name, dir string
	open      opener
	herd      herd // nil unless open
	synced    bool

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

func (r *run) fail(err error) {
	if err != nil && r.err == nil {
		r.err = fmt.Errorf("%s: %w", r.name, err)
	}
}

func (r *run) close() {
	if r.herd != nil {
		r.fail(r.herd.close())
		r.herd = nil
	}
}

func (r *run) reopen(synced bool) {
	if r.close(); r.err == nil {
		h, err := r.open(r.dir, synced)
		if r.fail(err); err == nil {
			r.herd, r.synced = h, synced
			r.fail(h.settle())
		}
	}
}

type operation func(r *run, id int64) error

func (r *run) insert(id int64) error { return r.herd.insert(r.cow(id)) }
func (r *run) remove(id int64) error { return r.herd.remove(id) }

func (r *run) update(id int64) error {
	r.versions[id]++
	return r.herd.update(r.cow(id))
}

func (r *run) get(id int64) error {
	got, err := r.herd.get(id)
	return cmp.Or(err, r.check(got))
}

func (r *run) find(id int64) error {
	like, found := r.cow(id), 0
	err := r.herd.find(like.Breed, like.Age, 50, func(got cow) error {
		if found++; got.Breed != like.Breed || got.Age < like.Age {
			return fmt.Errorf("cow %d is outside the range", got.ID)
		}
		return r.check(got)
	})
	if err == nil && found == 0 {
		err = fmt.Errorf("the range of cow %d is empty", id)
	}
	return err
}

// pick returns n different ids, in random order.
func (r *run) pick(n int) []int { return r.rng.Perm(len(r.versions))[:n] }

func (r *run) do(op operation, ids []int) {
	for i := 0; i < len(ids) && r.err == nil; i++ {
		r.fail(cmp.Or(op(r, int64(ids[i])), r.ctx.Err()))
	}
}

func (r *run) noteRate(name string, n int, took time.Duration) {
	r.figures = append(r.figures, figure{name + ", ops/s", float64(n) / took.Seconds(), false})
}

// write times n writes. Unless they are the few synced ones, that includes the
// background work that they cause, and the seconds until varve finds itself idle.
func (r *run) write(name string, n int, op operation) {
	ids, start := r.pick(n), time.Now()
	if r.do(op, ids); r.err == nil && !r.synced {
		r.fail(r.herd.settle())
	}
	r.noteRate(name, n, time.Since(start))
}

// read times n reads, after as many to warm up. The engines take short turns, so
// that they share the machine's moods.
func read(runs []*run, name string, n int, op operation) {
	const turns = 20
	took, ids := make([]time.Duration, len(runs)), make([][]int, len(runs))
	for i, r := range runs {
		r.do(op, r.pick(n))
		ids[i] = r.pick(n)
	}
	for turn := range turns {
		for i, r := range runs {
			start := time.Now()
			r.do(op, ids[i][n*turn/turns:n*(turn+1)/turns])
			took[i] += time.Since(start)
		}
	}
	for i, r := range runs {
		r.noteRate(name, n, took[i])
	}
}

func (r *run) weigh(name string) {
	var size int64
	r.fail(filepath.WalkDir(r.dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				size += info.Size()
			}
		}
		return err
	}))
	r.figures = append(r.figures, figure{name + ", MiB on disk", float64(size) / (1 << 20), true})
}

func measure(ctx context.Context, c config, runs []*run) (err error) {
	noise := make([]byte, 64<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // it never fails
	for _, r := range runs {
		r.ctx, r.rng, r.noise, r.versions = ctx, rand.New(rand.NewPCG(1, 2)), noise, make([]uint8, c.cows)
		r.reopen(false)
		r.write("insert", c.cows, (*run).insert)
		r.weigh("inserted")
	}
	read(runs, "get", c.cows, (*run).get)
	read(runs, "index range of 50", c.cows/50, (*run).find)
	for _, r := range runs {
		for round := 1; round <= c.rounds; round++ {
			r.write(fmt.Sprint("update, round ", round), c.cows, (*run).update)
			r.weigh(fmt.Sprint("round ", round))
		}
		r.reopen(true)
		r.write("synced update", c.cows/100, (*run).update)
		r.reopen(false)
		r.write("delete", c.cows/4, (*run).remove)
		r.close()
		err = cmp.Or(err, r.err)
	}
	return err
}
