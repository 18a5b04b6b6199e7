package resp

import (
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var testLimits = Limits{Args: 5, ArgBytes: 200_000, CommandBytes: 300_000, InlineBytes: 100}

func readAll(r *Reader, src io.Reader) (commands [][]string, err error) {
	for err == nil {
		var args [][]byte
		if args, err = r.Next(); args == nil && err == nil {
			err = r.Fill(src)
		} else if err == nil {
			var words []string
			for _, arg := range args {
				words = append(words, string(arg))
			}
			commands = append(commands, words)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return commands, err
}

func encode(commands [][]string) string {
	var w Writer
	for _, words := range commands {
		w.Array(len(words))
		w.Strings(words...)
	}
	return string(w.Bytes)
}

func TestCommandsAreTheSameHoweverTheStreamIsCut(t *testing.T) {
	arrays := [][]string{{"SET", "", "a\r\n$1\r\n"}, {"SET", "k", strings.Repeat("v", 200_000)}, {"GET", "k"}}
	stream := encode(arrays) + "\r\n*0\r\n*-1\r\n" + `set  "a\x41\n\"" 'b\'\n' c"d e" ""` + "\r\nPING\n"
	want := append(arrays, []string{"set", "aA\n\"", `b'\n`, "cd e", ""}, []string{"PING"})
	for _, cut := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
		r := Reader{Limits: testLimits}
		got, err := readAll(&r, cut(strings.NewReader(stream)))
		require.NoError(t, err)
		assert.Equal(t, want, got)
		assert.LessOrEqual(t, len(r.buf), idleBufferBytes)
	}
}

func TestBadStreamIsAProtocolError(t *testing.T) {
	large := strings.Repeat("v", 200_000)
	for stream, want := range map[string]string{
		"*6\r\n":                               "invalid multibulk length",
		"*x\r\n":                               "invalid multibulk length",
		"*" + strings.Repeat("1", 40):          "invalid multibulk length",
		"*1\r\n:1\r\n":                         "expected '$', got ':'",
		"*1\r\n$-1\r\n":                        "invalid bulk length",
		"*1\r\n$200001\r\n":                    "invalid bulk length",
		"*1\r\n$1\r\nab\r\n":                   "longer than its length",
		encode([][]string{{large, large}}):     "too big command",
		strings.Repeat("a", 100):               "too big inline request",
		"a b c d e f\n":                        "too big inline request",
		"get \"a\n":                            "unbalanced quotes",
		"get \"a\\\n":                          "unbalanced quotes",
		"get 'a'b\n":                           "unbalanced quotes",
		"*1\r\n$18446744073709551617\r\na\r\n": "invalid bulk length",
	} {
		_, err := readAll(&Reader{Limits: testLimits}, strings.NewReader(stream))
		assert.ErrorContains(t, err, want, "%.40q", stream)
	}
}

func TestDeclaredLengthAllocatesNothing(t *testing.T) {
	r := Reader{Limits: Limits{Args: 1 << 20, ArgBytes: 1 << 29, CommandBytes: 1 << 30}}
	_, err := readAll(&r, strings.NewReader("*1000000\r\n$500000000\r\nabc"))
	require.NoError(t, err)
	assert.Equal(t, minBufferBytes, cap(r.buf)+cap(r.spans)+cap(r.args))
}

func TestSteadyReadingDoesNotAllocate(t *testing.T) {
	r, src, stream := Reader{Limits: testLimits}, new(bytes.Reader), []byte(encode([][]string{{"GET", "k"}}))
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		src.Reset(stream)
		if err := r.Fill(src); err != nil {
			t.Fatal(err)
		}
		if args, _ := r.Next(); len(args) != 2 {
			t.Fatal(args)
		}
	}))
}

func TestErrorTextCannotEndItsLine(t *testing.T) {
	var w Writer
	w.Error("ERR a\r\n+OK\x1b")
	assert.Equal(t, "-ERR a  +OK \r\n", string(w.Bytes))
}

func FuzzReader(f *testing.F) {
	f.Add("*2\r\n$3\r\nGET\r\n$1\r\nk\r\nset \"a\\x41\" 'b'\r\n")
	f.Add("-9223372036854775808")
	f.Fuzz(func(t *testing.T, stream string) {
		whole, wholeErr := readAll(&Reader{Limits: testLimits}, strings.NewReader(stream))
		cut, cutErr := readAll(&Reader{Limits: testLimits}, iotest.OneByteReader(strings.NewReader(stream)))
		require.Equal(t, whole, cut)
		require.Equal(t, wholeErr, cutErr)
		again, err := readAll(&Reader{Limits: testLimits}, strings.NewReader(encode(whole)))
		require.NoError(t, err)
		require.Equal(t, whole, again)

		want, err := strconv.ParseInt(stream, 10, 64)
		got, ok := ParseInt([]byte(stream))
		require.Equal(t, err == nil && strconv.FormatInt(want, 10) == stream, ok)
		require.True(t, !ok || got == want)
	})
}
