package server

import (
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/resptest"
)

func send(t *testing.T, c *resptest.Client, text string) *resptest.Client {
	_, err := io.WriteString(c, text)
	require.NoError(t, err)
	return c
}

func TestGuestsHaveSmallLimits(t *testing.T) {
	f := start(t, withPassword, func(cfg *Config) { cfg.Limits.Guest.Connections = 3 })
	for _, text := range []string{"*11\r\n", "*2\r\n$4\r\nAUTH\r\n$5000\r\n", strings.Repeat("a", 5000)} {
		assert.Contains(t, send(t, f.dial(), text).Rest(t), "-ERR Protocol error")
	}
	member := f.dial()
	member.Do(t, "AUTH secret")
	oldest := f.dial()
	for range 3 {
		f.dial()
	}
	assert.Empty(t, oldest.Rest(t))
	assert.Equal(t, "+OK; +PONG", f.dial().Do(t, "AUTH secret; PING"))
	assert.Equal(t, "+PONG", member.Do(t, "PING"))
}

func TestGuestIsToldThatALimitIsForWantOfThePassword(t *testing.T) {
	f := start(t, withPassword)
	assert.Contains(t, send(t, f.dial(), "*11\r\n").Rest(t), "unauthenticated multibulk length")
	assert.Contains(t, send(t, f.dial(), "*1\r\n$20000\r\n").Rest(t), "unauthenticated bulk length")
}

func TestSilentGuestIsDropped(t *testing.T) {
	assert.Empty(t, start(t, withPassword, func(cfg *Config) { cfg.Limits.GuestTime = time.Millisecond }).dial().Rest(t))
}

func TestConnectionsAreLimited(t *testing.T) {
	f := start(t, func(cfg *Config) { cfg.Limits.Client.Connections = 1 })
	f.dial().Do(t, "PING")
	assert.Equal(t, "-ERR max number of clients reached\r\n", f.dial().Rest(t))
}

func TestWebPageCannotSendCommands(t *testing.T) {
	f := start(t)
	for _, head := range []string{"POST / HTTP/1.1\r\n", "GET /a HTTP/1.1\r\n", "PUT / HTTP/1.0\r\n", "PING\r\nHost: x\r\n", "\x16\x03\x01\x02\r\n"} {
		assert.Empty(t, send(t, f.dial(), head+"\r\nSET a 1\r\n").Rest(t))
	}
	assert.Equal(t, "$-1; +OK", f.dial().Do(t, "GET a; SET a HTTP/1.1"))
}

func TestProtocolErrorComesAfterTheRepliesBeforeIt(t *testing.T) {
	assert.Equal(t, "+OK\r\n-ERR Protocol error: expected '$', got ' '\r\n", send(t, start(t).dial(), "SET a 1\r\n*1\r\n\r\nDEL a\r\n").Rest(t))
}

func TestClientMaySendAWholePipelineBeforeItReads(t *testing.T) {
	c, value := start(t).dial(), strings.Repeat("v", 20_000)
	commands := slices.Repeat([][]string{{"GETSET", "k", value}, {"ECHO", value}, {"GET", "k"}}, 600)
	require.NoError(t, c.Send(commands...))
	for i := range commands {
		reply, err := c.Receive()
		require.NoError(t, err)
		require.True(t, i == 0 || reply.Text == value)
	}
}

func TestClientThatTakesNoRepliesHoldsUpNoOne(t *testing.T) {
	f := start(t, func(cfg *Config) { cfg.Limits.Client.ReplyBytes, cfg.Limits.StallTime = 1<<20, time.Second })
	require.NoError(t, f.db.Put([]byte("k"), make([]byte, 1<<20)))
	other, deaf := f.dial(), f.dial()
	other.Do(t, "PING")
	deaf.Do(t, "PING")
	send(t, f.dial(), "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\nslow")
	send(t, deaf, strings.Repeat("INCR n\r\nGET k\r\n", 200))
	require.Eventually(t, func() bool {
		return other.Do(t, "SET a 1") == "+OK" && !strings.Contains(other.Do(t, "CLIENT LIST"), "addr="+deaf.LocalAddr().String()+" ")
	}, time.Minute, 10*time.Millisecond)
	assert.Less(t, storedInt(t, f.db, "n"), int64(100), "its commands stopped with its replies")
}
