package commands

import (
	"bytes"
	"fmt"

	"github.com/varve/varve/internal/server/resp"
)

// A call is all that the handler of a store command sees. Handlers follow two rules.
//
// A handler is deterministic: given the same view, time and arguments, it makes the same
// writes. Every member of a cluster runs it on the same log, and so will later versions.
//
// A handler returns a Refusal only before its first write, since a refusal undoes
// nothing.
type call struct {
	*view
	name string
	args [][]byte // without the name
	out  *resp.Writer
	// outLimit is the length that out may reach.
	outLimit int
}

const (
	errSyntax     = Refusal("ERR syntax error")
	errNotInteger = Refusal("ERR value is not an integer or out of range")
	errReplySize  = Refusal("ERR the reply would be over the limit of 1 GiB; ask for less at a time")
)

func refusef(format string, args ...any) Refusal { return Refusal(fmt.Sprintf(format, args...)) }

func errArity(name string) error {
	return refusef("ERR wrong number of arguments for '%s' command", name)
}

// is reports whether arg is a keyword, which is given in lower case.
func is(arg []byte, keyword string) bool { return resp.IsKeyword(arg, keyword) }

// maxQuotedBytes is how much of an argument Redis repeats in most errors.
const maxQuotedBytes = 128

// quoted returns as much of an argument as Redis puts in an error: at most so many
// bytes, and nothing after a NUL.
func quoted(arg []byte, most int) []byte {
	arg, _, _ = bytes.Cut(arg[:min(len(arg), most)], []byte{0})
	return arg
}

func integer(arg []byte) (int64, error) {
	if n, ok := resp.ParseInt(arg); ok {
		return n, nil
	}
	return 0, errNotInteger
}

// reply writes a stored key or value, or null if it was not found. It refuses to take
// the output past outLimit.
func (c *call) reply(data []byte, found bool) error {
	switch {
	case !found:
		c.out.Null()
	case len(data) > c.outLimit-len(c.out.Bytes):
		return errReplySize
	default:
		c.out.Bulk(data)
	}
	return nil
}
