package commands

import (
	"bytes"
	"fmt"

	"github.com/varve/varve/internal/server/resp"
)

// A call is all that the handler of a command sees. Given the same view, time and
// arguments it must make the same writes, since each member of a cluster runs it,
// and so will later versions.
//
// A handler returns a Refusal only before its first write.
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

// quoted returns as much of an argument as Redis puts in an error.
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

// reply writes a stored key or value, or null, unless that would make too much.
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
