//go:build unix

package main

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/resptest"
	"github.com/varve/varve/internal/testkit/seeds"
)

// A keyAccess reads a key, writes it, or does both at once. No value is written twice.
type keyAccess struct {
	key, read, wrote string // each is empty if it did not
	unknown          bool
}

const absent = "-1"

var registers = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byKey := map[string][]porcupine.Operation{}
		for _, op := range history {
			key := op.Input.(keyAccess).key
			byKey[key] = append(byKey[key], op)
		}
		for _, part := range byKey {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return absent },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(keyAccess)
		if a.read != "" && a.read != state {
			return false, state
		}
		if a.wrote != "" {
			state = a.wrote
		}
		return true, state
	},
}

type outcome int

const (
	done outcome = iota
	notDone
	unknown
)

// A trial is clients at work, and what they have seen.
type trial struct {
	*nodes
	began    time.Time
	stopping atomic.Bool
	answered atomic.Int64

	mu                       sync.Mutex
	history                  []porcupine.Operation
	kept                     []string // keys that were each written once, and acknowledged
	increments, perhapsAdded int
}

// A worker is one client, which stays with its node.
type worker struct {
	*trial
	node string
	conn *resptest.Client
}

// send returns the last reply, and what it means for a write.
func (w *worker) send(commands ...[]string) (reply resptest.Reply, _ outcome) {
	var err error
	if w.conn == nil {
		if w.conn, err = w.connect(w.node); err != nil {
			w.conn = nil
			return reply, notDone
		}
	}
	err = w.conn.Send(commands...)
	for i := 0; i < len(commands) && err == nil; i++ {
		reply, err = w.conn.Receive()
	}
	switch {
	case err != nil:
		_ = w.conn.Close()
		w.conn = nil
		return reply, unknown
	case reply.Kind != '-':
		w.answered.Add(1)
		return reply, done
	case strings.HasPrefix(reply.Text, "CLUSTERDOWN"):
		return reply, notDone
	}
	assert.Contains(w.t, reply.Text, "UNKNOWN")
	return reply, unknown
}

func (w *worker) step(rng *rand.Rand, value string) outcome {
	a, call := keyAccess{key: fmt.Sprint("r", rng.IntN(6))}, time.Since(w.began)
	var reply resptest.Reply
	var result outcome
	switch rng.IntN(8) {
	case 0:
		_, result = w.send([]string{"SET", a.key, value})
		a.wrote = value
	case 1:
		if reply, result = w.send([]string{"WATCH", a.key}, []string{"GET", a.key}); result != done {
			w.send([]string{"UNWATCH"})
			return result
		}
		a.read, a.wrote, call = reply.Text, value, time.Since(w.began)
		if reply, result = w.send([]string{"MULTI"}, []string{"SET", a.key, value}, []string{"EXEC"}); result == done && reply.Items == nil {
			return done
		}
	case 2:
		_, result = w.send([]string{"MULTI"}, []string{"INCR", "count"}, []string{"SET", "once" + value, "1"}, []string{"EXEC"})
	default:
		if reply, result = w.send([]string{"GET", a.key}); result != done {
			return result
		}
		a.read = reply.Text
	}
	w.record(a, result, call, value)
	return result
}

func (r *trial) record(a keyAccess, result outcome, call time.Duration, value string) {
	end := int64(time.Since(r.began))
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case result == notDone: // should it show up, the history has a read of what nobody wrote
	case a.read+a.wrote != "":
		if a.unknown = result == unknown; a.unknown {
			end = math.MaxInt64
		}
		r.history = append(r.history, porcupine.Operation{Input: a, Call: int64(call), Return: end})
	case result == done:
		r.increments, r.kept = r.increments+1, append(r.kept, "once"+value)
	default:
		r.perhapsAdded++
	}
}

// progress waits until the clients have had some more answers.
func (r *trial) progress() {
	goal := r.answered.Load() + 300
	require.Eventually(r.t, func() bool { return r.answered.Load() > goal }, time.Minute, time.Millisecond)
}

// faults each return once the fault is over.
var faults = map[string]func(r *trial, victim string){
	"kill": func(r *trial, victim string) {
		r.detach(victim).kill()
		r.progress()
	},
	"kill all": func(r *trial, _ string) {
		for _, name := range r.names() {
			p := r.detach(name)
			p.signal(syscall.SIGKILL)
			defer p.kill()
		}
	},
	"pause": func(r *trial, victim string) {
		r.process(victim).signal(syscall.SIGSTOP)
		r.progress()
		r.process(victim).signal(syscall.SIGCONT)
	},
	"cut both ways": func(r *trial, victim string) { r.cutOff(victim, true, true) },
	"cut outgoing":  func(r *trial, victim string) { r.cutOff(victim, true, false) },
	"cut incoming":  func(r *trial, victim string) { r.cutOff(victim, false, true) },
	"replace": func(r *trial, victim string) {
		r.detach(victim).kill()
		require.NoError(r.t, os.RemoveAll(r.dir(victim)))
	},
}

func (r *trial) cutOff(victim string, outgoing, incoming bool) {
	r.isolate(victim, outgoing, incoming)
	r.progress()
	r.isolate(victim, false, false)
}

func TestHistoriesAreLinearizableUnderFaults(t *testing.T) {
	seeds.Each(t, uint64(effort(1, 4)), func(t *testing.T, rng *rand.Rand) {
		names := []string{"a", "b", "c"}
		if strings.HasSuffix(t.Name(), "3") {
			names = append(names, "d", "e")
		}
		r := &trial{nodes: startCluster(t, names...), began: time.Now()}
		var wg sync.WaitGroup
		stop := func() {
			r.stopping.Store(true)
			wg.Wait()
		}
		defer stop()
		for i := range 9 {
			w, rng := &worker{trial: r, node: names[i%len(names)]}, rand.New(rand.NewPCG(rng.Uint64(), 0))
			wg.Go(func() {
				for n := 0; !r.stopping.Load(); n++ {
					if w.step(rng, fmt.Sprint(i, ".", n)) != done {
						time.Sleep(10 * time.Millisecond)
					}
				}
			})
		}
		r.busy = true
		r.inflict(rng)
		stop()
		r.busy = false
		r.check()
	})
}

// inflict has each fault strike the leader and, in a long run, a follower too.
func (r *trial) inflict(rng *rand.Rand) {
	order := slices.Sorted(maps.Keys(faults))
	rng.Shuffle(len(order), func(i, j int) { order[i], order[j] = order[j], order[i] })
	if testing.Short() {
		order = order[:2]
	}
	for _, name := range order {
		for round := range effort(1, 2) {
			r.progress()
			victim, followers := r.settle()
			if round > 0 {
				victim = seeds.Pick(rng, followers...)
			}
			r.t.Logf("%v: %s %s", time.Since(r.began), name, victim)
			faults[name](r, victim)
			r.startAll()
		}
	}
	r.progress()
}

func (r *trial) check() {
	for i := range 6 {
		key, call := fmt.Sprint("r", i), time.Since(r.began)
		r.record(keyAccess{key: key, read: r.do("a", "GET "+key)[1:]}, done, call, "")
	}
	// A write of unknown outcome that nobody has read may as well not have happened.
	read := map[string]bool{}
	for _, op := range r.history {
		read[op.Input.(keyAccess).read] = true
	}
	history := slices.DeleteFunc(r.history, func(op porcupine.Operation) bool {
		a := op.Input.(keyAccess)
		return a.unknown && !read[a.wrote]
	})
	r.t.Logf("%d operations; %d increments, and %d of unknown outcome", len(history), r.increments, r.perhapsAdded)
	assert.Equal(r.t, porcupine.Ok, porcupine.CheckOperationsTimeout(registers, history, 5*time.Minute))

	count, err := strconv.Atoi(r.do("a", "GET count")[1:])
	require.NoError(r.t, err)
	contents := r.stopAndExport()
	stored := map[string]bool{}
	for line := range strings.Lines(contents) {
		stored[strings.Split(line, `"`)[3]] = true
	}
	for _, key := range r.kept {
		require.True(r.t, stored[key], "%s was acknowledged, and is lost", key)
	}
	assert.Equal(r.t, strings.Count(contents, `"once`), count, "each transaction is whole, and is done once")
	assert.LessOrEqual(r.t, count, r.increments+r.perhapsAdded)
}
