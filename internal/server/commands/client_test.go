package commands

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/varve/varve/internal/testkit/simfs"
	"github.com/varve/varve/lsm"
)

// A recorder is both the Conn and the Server of a client that has no socket.
type recorder struct {
	Server // The methods that the tests do not reach are left out.

	sent           strings.Builder
	sendErr        error
	authentication []bool
	requests       int
}

func (r *recorder) Send(replies []byte) error {
	r.sent.Write(replies)
	return r.sendErr
}

func (r *recorder) SetAuthenticated(is bool)     { r.authentication = append(r.authentication, is) }
func (r *recorder) ObserveLatency(time.Duration) { r.requests++ }
func (*recorder) LocalAddr() net.Addr            { return nil }
func (*recorder) RemoteAddr() net.Addr           { return nil }

func newClient(t *testing.T, password string) (*Client, *recorder, *lsm.DB) {
	db := OpenStore(t, "/store", simfs.New())
	r := new(recorder)
	c := NewService(Config{Backend: Single(db), Password: password}, r).NewClient(t.Context(), 1, r)
	t.Cleanup(c.Close)
	return c, r, db
}

func handle(c *Client, pipeline string) {
	for command := range strings.SplitSeq(pipeline, ";") {
		c.Handle(bytes.Fields([]byte(command)))
	}
}

func TestPipelineIsHeldBackUntilFlushAndRunsAsOneRequest(t *testing.T) {
	c, r, db := newClient(t, "")
	handle(c, "SET a 1; PING; INCR a")
	_, err := db.Get([]byte("a"))
	assert.ErrorIs(t, err, lsm.ErrNotFound)
	assert.Empty(t, r.sent.String())

	c.Flush()
	assert.Equal(t, "+OK\r\n+PONG\r\n:2\r\n", r.sent.String())
	assert.Equal(t, 1, r.requests)
}

func TestScanNeverSharesARequestWithWrites(t *testing.T) {
	c, r, _ := newClient(t, "")
	handle(c, "SET a 1; DBSIZE; SET b 1")
	c.Flush()
	assert.Equal(t, "+OK\r\n:1\r\n+OK\r\n", r.sent.String())
	assert.Equal(t, 3, r.requests)
}

func TestLongPipelineIsAnsweredWithoutAFlush(t *testing.T) {
	c, r, _ := newClient(t, "")
	handle(c, strings.Repeat("EXISTS a;", maxSteps)+"EXISTS a")
	assert.Equal(t, maxSteps, strings.Count(r.sent.String(), ":0\r\n"))
}

func TestConnectionHearsOnlyOfChangesOfAuthentication(t *testing.T) {
	c, r, _ := newClient(t, "secret")
	handle(c, "AUTH wrong; AUTH secret; AUTH secret; CLIENT SETNAME me; RESET; RESET")
	assert.Equal(t, []bool{true, false}, r.authentication)
}

func TestClientIsDoneOnceASendFails(t *testing.T) {
	c, r, _ := newClient(t, "")
	r.sendErr = io.ErrClosedPipe
	handle(c, "PING")
	assert.False(t, c.Done())
	c.Flush()
	assert.True(t, c.Done())
}
