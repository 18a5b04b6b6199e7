package server

import (
	"io"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// pipeOutbox returns an outbox on a pipe, which has no buffer, and the client's end.
func pipeOutbox(t *testing.T, limit int) (*outbox, net.Conn) {
	near, far := net.Pipe()
	t.Cleanup(func() { _ = far.Close() })
	o := newOutbox(near, time.Minute)
	o.setLimit(limit)
	return o, far
}

func TestOutboxQueuesWritesAndDeliversThemInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, client := pipeOutbox(t, 1<<20)
		random := rand.NewChaCha8([32]byte{})
		var want []byte
		for _, size := range []int{1, 100, 3 * outboxChunkBytes, 7, outboxChunkBytes - 7, 1} {
			reply := make([]byte, size)
			_, _ = random.Read(reply)
			_, err := o.Write(reply)
			require.NoError(t, err)
			want = append(want, reply...)
			clear(reply) // The caller reuses its buffer.
		}
		got := make([]byte, len(want))
		_, err := io.ReadFull(client, got)
		require.NoError(t, err)
		assert.Equal(t, want, got)
		o.wait()
	})
}

func TestFullOutboxFailsOnceTheClientHasStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		o, _ := pipeOutbox(t, outboxChunkBytes)
		start := time.Now()
		n, err := o.Write(make([]byte, 3*outboxChunkBytes))
		assert.ErrorIs(t, err, io.ErrClosedPipe)
		assert.Equal(t, outboxChunkBytes, n)
		assert.Equal(t, o.stall, time.Since(start))
	})
}
