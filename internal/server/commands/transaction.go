package commands

import (
	"bytes"
	"slices"
)

// A transaction is a client's state between WATCH or MULTI, and EXEC.
type transaction struct {
	open        bool // MULTI has been given
	doomed      bool // a command was refused after MULTI, so EXEC fails
	queued      []step
	queuedBytes int

	watched      map[string]struct{}
	watchedBytes int
	watchFailed  bool // a WATCH failed, so EXEC aborts
}

// sizeOf returns the memory that a queued command takes.
func sizeOf(args [][]byte) (n int) {
	const sliceBytes = 24
	for _, arg := range args {
		n += len(arg) + sliceBytes
	}
	return n
}

// reject refuses a command before it is run or queued. As in Redis, that dooms an open
// transaction.
func (c *Client) reject(cmd *command, err error) {
	t := &c.transaction
	t.doomed = t.open
	if t.doomed {
		t.queued = nil
	}
	if cmd != nil && cmd.name == "exec" {
		c.endTransaction()
		err = Refusal("EXECABORT Transaction discarded because of: " + string(bytes.TrimPrefix([]byte(err.Error()), []byte("ERR "))))
	}
	c.addReply(errorReply(err))
}

// queue adds a command to the open transaction. It copies the arguments, since the
// connection reuses their buffer.
func (c *Client) queue(s step) {
	t := &c.transaction
	limits := &c.service.cfg.Limits
	if !t.doomed {
		size := sizeOf(s.args)
		if len(t.queued) == limits.QueuedCommands || size > limits.CommandBytes-t.queuedBytes {
			c.reject(s.cmd, refusef("ERR a transaction is limited to %d commands and %d bytes", limits.QueuedCommands, limits.CommandBytes))
			return
		}
		s.args = slices.Clone(s.args)
		for i, arg := range s.args {
			s.args[i] = append([]byte{}, arg...)
		}
		t.queued = append(t.queued, s)
		t.queuedBytes += size
	}
	c.addReply([]byte("+QUEUED\r\n"))
}

func (c *Client) multi([][]byte) error {
	if c.transaction.open {
		return Refusal("ERR MULTI calls can not be nested")
	}
	c.transaction.open = true
	c.out.OK()
	return nil
}

func (c *Client) discard([][]byte) error {
	if !c.transaction.open {
		return Refusal("ERR DISCARD without MULTI")
	}
	c.endTransaction()
	c.out.OK()
	return nil
}

func (c *Client) endTransaction() {
	if len(c.transaction.watched) > 0 {
		c.session.Unwatch()
	}
	c.transaction = transaction{}
}

func (c *Client) exec([][]byte) error {
	t := &c.transaction
	if !t.open {
		return Refusal("ERR EXEC without MULTI")
	}
	defer c.endTransaction()
	switch {
	case t.doomed:
		return Refusal("EXECABORT Transaction discarded because of previous errors.")
	case t.watchFailed:
		c.out.NullArray()
		return nil
	}
	steps := slices.Insert(t.queued, 0, step{kind: transactionStep, v3: c.v3, size: len(t.queued)})
	// A small transaction of plain reads and writes is held back like any other command,
	// so that it shares a commit with the rest of the pipeline.
	plain := !slices.ContainsFunc(steps[1:], func(s step) bool { return s.cmd.run == nil || s.cmd.access == scans })
	if plain && len(t.watched) == 0 && t.queuedBytes < flushBytes {
		c.steps = append(c.steps, steps...)
		return nil
	}
	c.runHeldBack()
	before := c.settings
	stale := c.stale && !slices.ContainsFunc(steps[1:], func(s step) bool { return s.cmd.name == "readwrite" })
	err := c.serveQueued(steps[1:])
	c.out.Bytes = nil
	if err == nil {
		c.run(steps, len(t.watched) > 0, stale)
	}
	// A transaction that had no effect on the store must have none on the settings
	// either.
	if err != nil || c.pending.undone {
		c.applySettings(before)
	}
	return err
}

// serveQueued runs the steps that do not use the store, and replaces each by its reply.
// They change nothing but the settings, which exec can restore.
func (c *Client) serveQueued(steps []step) error {
	total := 0
	for i, s := range steps {
		steps[i].v3 = c.v3
		if s.cmd.run == nil {
			steps[i] = replyOf(c.serveCommand(s.cmd, s.args))
			total += len(steps[i].args[0])
			if total > c.service.cfg.Limits.ReplyBytes {
				return Refusal("EXECABORT Transaction discarded because its replies are too large")
			}
		}
	}
	return nil
}

func (c *Client) watch(keys [][]byte) error {
	t := &c.transaction
	if t.open {
		return Refusal("ERR WATCH inside MULTI is not allowed")
	}
	c.runHeldBack()
	err := t.noteWatched(keys, &c.service.cfg.Limits)
	if err == nil {
		err = c.session.Watch(keys)
	}
	// A pipeline carries on to its EXEC even after an error, and that must not run
	// unguarded.
	t.watchFailed = t.watchFailed || err != nil
	c.out.OK()
	return err
}

// noteWatched counts keys against the limits of a watch.
func (t *transaction) noteWatched(keys [][]byte, limits *Limits) error {
	if t.watched == nil {
		t.watched = map[string]struct{}{}
	}
	for _, key := range keys {
		if _, again := t.watched[string(key)]; again {
			continue
		}
		if len(t.watched) == limits.WatchedKeys || len(key) > limits.CommandBytes-t.watchedBytes {
			return refusef("ERR a client may watch %d keys and %d bytes", limits.WatchedKeys, limits.CommandBytes)
		}
		t.watched[string(key)] = struct{}{}
		t.watchedBytes += len(key)
	}
	return nil
}

func (c *Client) unwatch([][]byte) error {
	// Inside MULTI, EXEC has yet to check the watch, and ends it afterwards anyway.
	if !c.transaction.open {
		c.endTransaction()
	}
	c.out.OK()
	return nil
}
