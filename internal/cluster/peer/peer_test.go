package peer

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestParseTakesOnlyANameAndOneReachableAddress(t *testing.T) {
	for text, want := range map[string]Peer{
		"a=10.0.0.1:7001":       {"a", "10.0.0.1:7001"},
		" db-1.x = host:65535 ": {"db-1.x", "host:65535"},
		"b=[::1]:1":             {"b", "[::1]:1"},
	} {
		got, err := Parse(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got)
	}
	for _, text := range []string{
		"", "host:1", "=host:1", "-a=host:1", "a/b=host:1", "a@b=host:1", "a=host", "a=:1",
		"a=host:0", "a=host:01", "a=host:65536", "a=host:http", "a=0.0.0.0:1", "a=[::]:1",
	} {
		_, err := Parse(text)
		assert.ErrorContains(t, err, "is not NAME=HOST:PORT", text)
	}
}

func TestListIsSortedSoThatNodesCanCompareItAsText(t *testing.T) {
	var l List
	require.NoError(t, l.Set("c=h:3,a=h:1"))
	require.NoError(t, l.Set("b=h:2"))
	assert.Equal(t, "a=h:1,b=h:2,c=h:3", l.String())
	p, found := l.Find("b")
	assert.True(t, found)
	assert.Equal(t, "h:2", p.Addr)
	_, found = l.Find("d")
	assert.False(t, found)
}

func TestListRefusesRepeatsAndTooManyPeers(t *testing.T) {
	assert.ErrorContains(t, new(List).Set("a=h:1,a=h:2"), "twice")
	assert.ErrorContains(t, new(List).Set("a=h:1,b=h:1"), "twice")
	var l List
	for i := 1; i <= MaxPeers; i++ {
		require.NoError(t, l.Set(fmt.Sprintf("n%d=h:%[1]d", i)))
	}
	assert.ErrorContains(t, l.Set("last=h:99"), "too many")
}

func frameOf(payload []byte) []byte { return EndFrame(append(StartFrame(nil), payload...)) }

func TestFramesComeBackHoweverTheStreamIsCut(t *testing.T) {
	payloads := [][]byte{[]byte("first"), {}, bytes.Repeat([]byte("long"), 50_000), []byte("last")}
	var stream bytes.Buffer
	for _, p := range payloads {
		stream.Write(frameOf(p))
	}
	var buf []byte
	for _, want := range payloads {
		var err error
		buf, err = ReadFrame(iotest.HalfReader(&stream), buf, len(want))
		require.NoError(t, err)
		assert.Equal(t, want, buf)
	}
	_, err := ReadFrame(&stream, buf, 1)
	assert.ErrorIs(t, err, io.EOF)
}

func TestFrameThatIsTooLongOrCutShortIsAnError(t *testing.T) {
	frame := frameOf([]byte("12345"))
	_, err := ReadFrame(bytes.NewReader(frame), nil, 4)
	assert.ErrorContains(t, err, "over the limit")
	_, err = ReadFrame(bytes.NewReader(frame[:len(frame)-1]), nil, 5)
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestOnlyLoopbackIsAllowedWithoutTLS(t *testing.T) {
	for _, addr := range []string{"localhost:1", "127.0.0.1:1", "[::1]:1"} {
		assert.NoError(t, Security{}.Allow(addr))
	}
	for _, addr := range []string{"10.0.0.1:1", "host:1", ":1"} {
		assert.ErrorContains(t, Security{}.Allow(addr), "mutual TLS", addr)
	}
}

// listenOnce answers one greeting, with its Arg as the report, and returns its address.
func listenOnce(t *testing.T, s Security, refusal error) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	done := make(chan struct{})
	go func() {
		defer close(done)
		socket, err := l.Accept()
		if err != nil {
			return
		}
		defer func() { _ = socket.Close() }()
		if conn, g, err := s.Accept(socket); err == nil {
			_ = Welcome(conn, g.Arg, refusal) // The dialer checks the result.
		}
	}()
	t.Cleanup(func() {
		_ = l.Close()
		<-done
	})
	return l.Addr().String()
}

func TestGreetingWithThePasswordGetsTheReport(t *testing.T) {
	s := Security{Password: "secret"}
	conn, report, err := Dial[string](t.Context(), s, listenOnce(t, s, nil), Greeting{Arg: "hello"})
	require.NoError(t, err)
	assert.Equal(t, "hello", report)
	assert.NoError(t, conn.Close())
}

func TestGreetingWithAnotherPasswordIsRefused(t *testing.T) {
	addr := listenOnce(t, Security{Password: "secret"}, nil)
	_, _, err := Dial[struct{}](t.Context(), Security{Password: "other"}, addr, Greeting{})
	assert.ErrorContains(t, err, "the passwords differ")
}

func TestDialerCanRecognizeARefusal(t *testing.T) {
	addr := listenOnce(t, Security{}, errors.New("not now"))
	_, _, err := Dial[string](t.Context(), Security{}, addr, Greeting{})
	assert.ErrorIs(t, err, Refusal("not now"))
}
