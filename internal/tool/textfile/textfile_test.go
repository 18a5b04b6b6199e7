package textfile

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

func decode(file, encoding string) (string, error) {
	r, err := NewReader(iotest.HalfReader(strings.NewReader(file)), encoding)
	if err != nil {
		return "", err
	}
	text, err := io.ReadAll(r)
	return string(text), err
}

func TestEveryCommonEncodingGivesTheSameText(t *testing.T) {
	const western = "id\r\n„Fuß“ é €5 ação\n"
	for pad := range 5 { // so that each byte of a character meets the window's edge
		long := strings.Repeat("x", pad) + strings.Repeat(western+"🐄\ufffd", 9000)
		for text, encodings := range map[string][]encoding.Encoding{
			"": {unicode.UTF8, unicode.UTF8BOM},
			strings.Repeat("x", windowBytes+pad) + western: {charmap.Windows1252, unicode.UTF8},
			long: {
				unicode.UTF8, unicode.UTF8BOM,
				unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
				unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
			},
		} {
			for _, e := range encodings {
				file, err := e.NewEncoder().String(text)
				require.NoError(t, err)
				got, err := decode(file, "")
				require.NoError(t, err, e)
				require.True(t, got == text, e)
			}
		}
	}
}

func TestNamedEncodingIsObeyed(t *testing.T) {
	text, err := decode("\xcc\xee\xf1\xea\xe2\xe0", "windows-1251")
	require.NoError(t, err)
	assert.Equal(t, "Москва", text)
}

func TestDoubtfulTextIsAnErrorWithItsLine(t *testing.T) {
	far := strings.Repeat("x", 2*windowBytes)
	for _, c := range []struct{ file, encoding, want string }{
		{"a\né\r\n\xe9", "", "line 3: byte 0xe9 is not UTF-8, though text before it, on line 2, is"},
		{"é\r" + far + "\r\xe9", "", "line 3: byte 0xe9"},
		{"\xe9\n" + far + "\né", "", `line 3: "é" is UTF-8, though text on line 1 is not`},
		{"a\n\xcc\xee\xf1\xea\xe2\xe0", "", "line 2: the text is neither"},
		{"a\x81", "", "neither"},
		{"\xef\xbb\xbfa\n\xe9", "", "line 2: byte 0xe9 is not UTF-8"},
		{"\xff\xfea\x00\n\x00b", "", "line 2: the UTF-16 text has half a character"},
		{"\xff\xfe\x00\xd8a\x00", "", "half a character"},
		{"a\n\x81", "shift_jis", "line 2: the text is not shift_jis"},
		{"PK\x03\x04", "", "spreadsheet"},
		{"a", "klingon", "unknown encoding"},
	} {
		_, err := decode(c.file, c.encoding)
		assert.ErrorContains(t, err, c.want)
	}
}

func FuzzReader(f *testing.F) {
	f.Add("a\xe9\n")
	f.Add("\xff\xfea\x00")
	f.Fuzz(func(t *testing.T, file string) {
		text, _ := decode(file, "")
		require.True(t, utf8.ValidString(text))
	})
}
