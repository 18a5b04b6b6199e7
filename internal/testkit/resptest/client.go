// Package resptest is a Redis client for tests. Unlike real ones it never sends a
// command twice, and it shows the exact type of every reply.
package resptest

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/server/resp"
)

// A Reply is the byte that gives its type, with its text or, for an aggregate, its
// items.
type Reply struct {
	Kind  byte
	Text  string
	Items []Reply
}

// String gives, for instance, +OK, :1, $text, $-1 for null, or *[$a $b].
func (r Reply) String() string {
	if r.Items == nil {
		return string(r.Kind) + r.Text
	}
	return string(r.Kind) + fmt.Sprint(r.Items)
}

// A Client is one connection.
type Client struct {
	net.Conn
	in *bufio.Reader
}

// NewClient takes over a connection.
func NewClient(conn net.Conn) *Client { return &Client{conn, bufio.NewReader(conn)} }

// Dial connects until the test ends.
func Dial(t *testing.T, addr string) *Client {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return NewClient(conn)
}

// Send sends commands in one write.
func (c *Client) Send(commands ...[]string) error {
	var w resp.Writer
	for _, words := range commands {
		w.Array(len(words))
		w.Strings(words...)
	}
	_, err := c.Write(w.Bytes)
	return err
}

// Receive waits up to a minute for a reply.
func (c *Client) Receive() (r Reply, err error) {
	if err := c.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
		return r, err
	}
	line, err := c.in.ReadString('\n')
	if err != nil {
		return r, err
	}
	r.Kind = line[0]
	r.Text = strings.TrimSuffix(line[1:], "\r\n")
	n, err := strconv.Atoi(r.Text)
	switch {
	case !strings.Contains("$=*~%", line[:1]) || n < 0:
		return r, nil
	case err != nil:
		return r, err
	case r.Kind == '$' || r.Kind == '=':
		text := make([]byte, n+2)
		_, err = io.ReadFull(c.in, text)
		r.Text = string(text[:n])
		return r, err
	case r.Kind == '%':
		n *= 2
	}
	r.Text = ""
	r.Items = make([]Reply, n)
	for i := 0; i < n && err == nil; i++ {
		r.Items[i], err = c.Receive()
	}
	return r, err
}

// Try sends a command and returns its reply.
func (c *Client) Try(words ...string) (Reply, error) {
	if err := c.Send(words); err != nil {
		return Reply{}, err
	}
	return c.Receive()
}

// Do sends a pipeline, in which semicolons separate commands and spaces separate words.
// It returns the replies, separated by semicolons.
func (c *Client) Do(t *testing.T, pipeline string) string {
	t.Helper()
	var commands [][]string
	for command := range strings.SplitSeq(pipeline, ";") {
		commands = append(commands, strings.Fields(command))
	}
	require.NoError(t, c.Send(commands...))
	replies := make([]string, len(commands))
	for i := range replies {
		reply, err := c.Receive()
		require.NoError(t, err)
		replies[i] = reply.String()
	}
	return strings.Join(replies, "; ")
}

// Rest returns all that arrives until the server closes the connection.
func (c *Client) Rest(t *testing.T) string {
	t.Helper()
	require.NoError(t, c.SetReadDeadline(time.Now().Add(time.Minute)))
	text, err := io.ReadAll(c.in)
	if timeout, ok := err.(net.Error); ok { //nolint:errorlint // it is not wrapped
		require.False(t, timeout.Timeout(), "the connection stayed open")
	}
	return string(text)
}
