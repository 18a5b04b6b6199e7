package commands

import (
	"sync"
	"sync/atomic"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

const (
	// A request is left partly answered once its replies pass pauseReplyBytes, or once
	// its group has read and written pauseValueBytes. The members of a cluster must
	// agree on these and on maxReplyBytes, so all three are part of the format of its
	// log.
	pauseReplyBytes = 1 << 20
	pauseValueBytes = 64 << 20
	maxReplyBytes   = 1 << 30 // of one command or transaction
)

// A Store runs requests on the keys of a DB that have a prefix. Nothing else may write
// those keys meanwhile.
//
// mu guards watched and the state of every Watch, and is held from a group's first read
// to its commit. So groups never conflict, and a write is either visible before a watch
// begins or is noticed by it. Reads use snapshots and do not take mu. mu comes before
// the lock of cursors.
type Store struct {
	// MaxGrownBytes is how long APPEND and SETRANGE may make a value.
	MaxGrownBytes int

	db      *lsm.DB
	prefix  []byte
	clock   func() int64
	cursors cursors
	failed  atomic.Int64 // the number of groups whose commit failed

	mu      sync.Mutex
	watched map[string]map[*Watch]struct{} // the watches of each key
}

// NewStore returns a Store of the keys under prefix. The clock must be the one that db
// uses, in Unix milliseconds.
func NewStore(db *lsm.DB, prefix []byte, clock func() int64) *Store {
	return &Store{MaxGrownBytes: kv.MaxValueBytes, db: db, prefix: prefix, clock: clock, watched: map[string]map[*Watch]struct{}{}}
}

// Status returns the state of the store.
func (s *Store) Status() Status {
	stats := s.db.Stats()
	return Status{Store: stats, Problem: stats.Degraded, FailedCommits: s.failed.Load()}
}

var calls = sync.Pool{New: func() any { return &call{view: new(view)} }}

func (s *Store) newCall(r lsm.Reader, txn *lsm.Txn) *call {
	c := calls.Get().(*call)
	c.store = s
	c.reader = r
	c.txn = txn
	c.now = s.clock()
	return c
}

// release clears the call and returns it to the pool, unless its buffers have grown large.
func (c *call) release() {
	*c.view = view{key: c.key, value: c.value}
	*c = call{view: c.view}
	if cap(c.key)+cap(c.value) <= pauseReplyBytes {
		calls.Put(c)
	}
}

// Read answers a request that does not write. It reads as of the time at or the store's
// clock, whichever is later. If exact is set and the later time changed a reply, as when
// a key expired in between, it answers nothing and returns false.
func (s *Store) Read(r *Request, at int64, exact bool) bool {
	snapshot := s.db.Snapshot()
	defer func() { _ = snapshot.Close() }() // It cannot fail.
	c := s.newCall(snapshot, nil)
	start := len(r.out.Bytes)
	defer c.release()
	c.ahead = at > c.now
	c.now = max(at, c.now)
	c.life = r.life
	for r.answered < len(r.steps) && len(r.out.Bytes)-start < pauseReplyBytes {
		_ = c.runUnit(r) // The error is in the reply.
	}
	if exact && c.ahead && c.timeMattered {
		r.out.Bytes = r.out.Bytes[:start]
		r.answered = 0
		return false
	}
	return true
}

// runUnit answers r's next unit, which is a command or a whole transaction. If the store
// fails, the error replaces all the unit's replies, and is also returned.
func (c *call) runUnit(r *Request) error {
	unit := r.unitAt(r.answered)
	start := len(r.out.Bytes)
	c.out = &r.out
	c.err = nil
	// Replies that differ between the members of a cluster have a budget of their own.
	// Otherwise a later write in the unit could be refused on only some of the members.
	room := maxReplyBytes
	varyingRoom := maxReplyBytes / 4
	for i := 0; i < len(unit) && c.err == nil; i++ {
		if s := &unit[i]; s.cmd != nil && s.cmd.varies {
			c.runStep(s, &varyingRoom)
		} else {
			c.runStep(s, &room)
		}
	}
	r.answered += len(unit)
	if c.err != nil {
		r.out.Bytes = r.out.Bytes[:start]
		r.undone = true
		r.out.Error(ErrorText(c.err))
	}
	return c.err
}

// runStep appends the reply to one step, and subtracts its length from room.
func (c *call) runStep(s *step, room *int) {
	start := len(c.out.Bytes)
	c.out.V3 = s.v3
	switch s.kind {
	case transactionStep:
		c.out.Array(s.size)
	case replyStep:
		c.out.Bytes = append(c.out.Bytes, s.args[0]...)
	case commandStep:
		c.name = s.cmd.name
		c.args = s.args[1:]
		c.outLimit = start + *room
		if err := s.cmd.run(c); err != nil {
			c.out.Bytes = c.out.Bytes[:start]
			c.out.Error(ErrorText(err))
		}
	}
	*room -= len(c.out.Bytes) - start
}
