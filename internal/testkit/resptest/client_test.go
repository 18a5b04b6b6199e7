package resptest

import (
	"bufio"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// clientOf returns a client whose server has sent text, and then closed.
func clientOf(t *testing.T, text string) *Client {
	near, _ := net.Pipe() // It only takes the deadlines.
	t.Cleanup(func() { _ = near.Close() })
	return &Client{near, bufio.NewReader(strings.NewReader(text))}
}

func TestReplyShowsItsExactType(t *testing.T) {
	for text, want := range map[string]string{
		"+OK\r\n":                       "+OK",
		"-ERR no\r\n":                   "-ERR no",
		":-3\r\n":                       ":-3",
		"$4\r\na\r\nb\r\n":              "$a\r\nb",
		"$-1\r\n":                       "$-1",
		"*-1\r\n":                       "*-1",
		"_\r\n":                         "_",
		"*0\r\n":                        "*[]",
		"*2\r\n:1\r\n~1\r\n$1\r\na\r\n": "*[:1 ~[$a]]",
		"%1\r\n+k\r\n:1\r\n":            "%[+k :1]",
	} {
		c := clientOf(t, text+"rest")
		reply, err := c.Receive()
		require.NoError(t, err, text)
		assert.Equal(t, want, reply.String())
		assert.Equal(t, "rest", c.Rest(t))
	}
}

func TestReplyThatIsCutShortIsAnError(t *testing.T) {
	_, err := clientOf(t, "$5\r\nab").Receive()
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
	_, err = clientOf(t, "*2\r\n:1\r\n").Receive()
	assert.ErrorIs(t, err, io.EOF)
}
