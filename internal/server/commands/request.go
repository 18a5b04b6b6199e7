package commands

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/varve/varve/internal/server/resp"
	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/internal/wire"
)

// A Request is a consecutive part of one client's pipeline, and the replies to it.
//
// It is answered from the front, and perhaps only in part, which bounds the memory of
// the replies that wait for a commit. The caller sends what is left again.
type Request struct {
	steps []step
	// Watch, if set, guards the request, which is then one transaction.
	Watch *Watch
	// Stale allows a member of a cluster to answer from its own copy.
	Stale bool

	life     context.Context // stops a scan; may be nil
	out      resp.Writer
	answered int  // how many steps have been answered
	undone   bool // a command or transaction was aborted, or the store failed it
}

// A step is a command, a reply that is already made, or the start of a transaction.
type step struct {
	kind stepKind
	v3   bool
	cmd  *command
	args [][]byte // with the command's name; or the reply alone
	size int      // of a transaction: how many of the next steps are in it
}

type stepKind uint8

// These are stored in the log of a cluster.
const (
	commandStep     stepKind = 0
	replyStep       stepKind = 1
	transactionStep stepKind = 2
)

// Probe returns a request that reads whether keys exist.
func Probe(keys [][]byte) *Request {
	args := append([][]byte{[]byte("exists")}, keys...)
	return &Request{steps: []step{{cmd: lookUp(args[0]), args: args}}}
}

// unitAt returns the step at i along with its transaction, if it starts one.
func (r *Request) unitAt(i int) []step { return r.steps[i : i+1+r.steps[i].size] }

// Writes reports whether any command of the request can write.
func (r *Request) Writes() bool {
	for i := range r.steps {
		if cmd := r.steps[i].cmd; cmd != nil && cmd.access == writes {
			return true
		}
	}
	return false
}

// Bytes estimates the size of the request's encoding.
func (r *Request) Bytes() (n int) {
	for i := range r.steps {
		for _, arg := range r.steps[i].args {
			n += len(arg) + 4
		}
	}
	return n
}

// Abort answers the request as a transaction whose watched keys have changed.
func (r *Request) Abort() {
	r.out.V3 = r.steps[0].v3
	r.out.NullArray()
	r.answered = len(r.steps)
	r.undone = true
}

// Fail answers every command and transaction of the request with an error.
func (r *Request) Fail(err error) {
	r.undone = true
	for r.answered = 0; r.answered < len(r.steps); r.answered += len(r.unitAt(r.answered)) {
		if s := r.steps[r.answered]; s.kind == replyStep {
			r.out.Bytes = append(r.out.Bytes, s.args[0]...)
		} else {
			r.out.Error(ErrorText(err))
		}
	}
}

// A Refusal is an error reply, which starts with its code.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// ErrorText returns the reply for an error.
func ErrorText(err error) string {
	if r, ok := errors.AsType[Refusal](err); ok {
		return string(r)
	}
	return "ERR " + human.Message(err)
}

// Append appends the encoding of the request's steps. That is their number, and then for
// each a tag, a count and its arguments. The tag is the kind, shifted left by one, with
// RESP3 in the low bit. The count is of the arguments or, for a transaction, of its
// steps.
func (r *Request) Append(dst []byte) []byte {
	dst = binary.AppendUvarint(dst, uint64(len(r.steps)))
	for _, s := range r.steps {
		tag := uint64(s.kind) << 1
		if s.v3 {
			tag |= 1
		}
		dst = wire.AppendUvarints(dst, tag, uint64(s.size+len(s.args)))
		for _, arg := range s.args {
			dst = wire.AppendBytes(dst, arg)
		}
	}
	return dst
}

var errMalformed = errors.New("varve: a request is malformed, or comes from a later version of varve")

// DecodeRequest reads from d what Append wrote. The request points into d's bytes.
func DecodeRequest(d *wire.Decoder) (*Request, error) {
	r := new(Request)
	inTransaction := 0 // how many steps of a transaction are still to come
	for left := d.Uvarint(); left > 0 && !d.Failed; left-- {
		tag := d.Uvarint()
		n := d.Uvarint()
		s := step{kind: stepKind(tag >> 1), v3: tag&1 == 1}
		if tag>>1 > uint64(transactionStep) || n > uint64(len(d.Rest)) {
			return nil, errMalformed
		}
		if s.kind == transactionStep {
			s.size = int(n)
			// Transactions do not nest, and must end within the request.
			if inTransaction > 0 || n >= left {
				return nil, errMalformed
			}
			inTransaction = s.size + 1
		} else {
			s.args = make([][]byte, n)
			for i := range s.args {
				s.args[i] = d.Bytes()
			}
			if !s.resolve() {
				return nil, errMalformed
			}
		}
		r.steps = append(r.steps, s)
		inTransaction = max(inTransaction-1, 0)
	}
	if d.Failed || len(r.steps) == 0 {
		return nil, errMalformed
	}
	return r, nil
}

// resolve looks up the command of a decoded step, and reports whether the step is valid.
func (s *step) resolve() bool {
	if s.kind == replyStep || len(s.args) == 0 {
		return len(s.args) == 1
	}
	s.cmd = lookUp(s.args[0])
	return s.cmd != nil && s.cmd.run != nil && s.cmd.takes(len(s.args))
}

// An Answer is the result of a request, in a form that can be sent to another node.
type Answer struct {
	Replies []byte
	Steps   int // that were answered
	Undone  bool
}

// Answer returns what has been answered.
func (r *Request) Answer() Answer { return Answer{r.out.Bytes, r.answered, r.undone} }

// Adopt takes the answer that a copy of the request was given. It refuses an answer that
// does not end at the end of a command or a transaction.
func (r *Request) Adopt(a Answer) error {
	i := 0
	for i < min(a.Steps, len(r.steps)) {
		i += len(r.unitAt(i))
	}
	if i != a.Steps {
		return errMalformed
	}
	r.out.Bytes = append(r.out.Bytes, a.Replies...)
	r.answered = a.Steps
	r.undone = a.Undone
	return nil
}
