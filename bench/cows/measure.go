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

// A herd is an engine that stores cows. Each write is a commit of its own.
type herd interface {
	insert(cow) error
	update(cow) error
	remove(id int64) error
	get(id int64) (cow, error)
	// find calls fn for the youngest cows of a breed that are at least the given age.
	find(breed string, age, limit int, fn func(cow) error) error
	// settle waits for background work to end.
	settle() error
	close() error
}

type opener func(dir string, synced bool) (herd, error)

type figure struct {
	name         string
	value        float64
	lessIsBetter bool
}

// A run holds one engine and the expected state of its herd, so that every answer can be
// checked. It keeps its first error, and does no more operations after that.
type run struct {
	name, dir string
	open      opener
	herd      herd // nil unless open
	synced    bool

	ctx      context.Context
	rng      *rand.Rand
	noise    []byte  // random bytes, from which each cow's DNA is cut
	versions []uint8 // how often each cow has been updated, by id
	figures  []figure
	err      error
}

const breeds, ages = 20, 20

// cow returns what a cow should be now, which follows from its id and its version.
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

// fail records err, unless it is nil or there has been an earlier one.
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
	r.close()
	if r.err != nil {
		return
	}
	h, err := r.open(r.dir, synced)
	if err != nil {
		r.fail(err)
		return
	}
	r.herd = h
	r.synced = synced
	r.fail(h.settle())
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
	like := r.cow(id)
	found := 0
	err := r.herd.find(like.Breed, like.Age, 50, func(got cow) error {
		found++
		if got.Breed != like.Breed || got.Age < like.Age {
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

// write times n writes. Unless they are synced, the time includes the background work
// that they cause, until varve reports that it is idle.
func (r *run) write(name string, n int, op operation) {
	ids := r.pick(n)
	start := time.Now()
	r.do(op, ids)
	if r.err == nil && !r.synced {
		r.fail(r.herd.settle())
	}
	r.noteRate(name, n, time.Since(start))
}

// read times n reads, after as many to warm up. The engines take short turns, so that
// changes in the machine's speed affect them alike.
func read(runs []*run, name string, n int, op operation) {
	const turns = 20
	took := make([]time.Duration, len(runs))
	ids := make([][]int, len(runs))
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

func (r *run) noteDiskSize(name string) {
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

// measure puts each engine through the whole benchmark, and leaves the figures in its
// run.
func measure(ctx context.Context, c config, runs []*run) (err error) {
	noise := make([]byte, 64<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise) // Read never fails.
	for _, r := range runs {
		r.ctx = ctx
		r.rng = rand.New(rand.NewPCG(1, 2))
		r.noise = noise
		r.versions = make([]uint8, c.cows)
		r.reopen(false)
		r.write("insert", c.cows, (*run).insert)
		r.noteDiskSize("inserted")
	}
	read(runs, "get", c.cows, (*run).get)
	read(runs, "index range of 50", c.cows/50, (*run).find)
	for _, r := range runs {
		for round := 1; round <= c.rounds; round++ {
			r.write(fmt.Sprint("update, round ", round), c.cows, (*run).update)
			r.noteDiskSize(fmt.Sprint("round ", round))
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
