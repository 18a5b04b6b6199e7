// Package textfile reads a text file in whatever encoding it was saved in, and returns
// it as UTF-8.
//
// A byte-order mark decides the encoding. UTF-16 without one is recognized by its zero
// bytes. Other text is taken for UTF-8 if it is valid as that, and otherwise for
// Windows-1252. Later text that contradicts the guess is an error, and is never silently
// replaced.
package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/transform"
)

// An Error is a fault in a file's contents.
type Error struct {
	Line  int64
	Cause string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Cause) }

// Errorf returns an *Error.
func Errorf(line int64, format string, args ...any) error {
	return &Error{line, fmt.Sprintf(format, args...)}
}

// windowBytes is how far a Reader looks ahead to choose an encoding.
const windowBytes = 64 << 10

// A Reader decodes a file to UTF-8. It reports invalid text with an *Error.
type Reader struct {
	in     *bufio.Reader
	step   func() error // decodes more of in, and appends it to out
	out    []byte       // decoded text
	unread int          // the offset of the first byte in out that Read has not returned
	lines  Lines        // counts the text before out
	err    error        // returned once out is drained

	stated      bool  // the encoding was named, or was evident from the first bytes
	decidedAt   int64 // the line on which the encoding was guessed
	guessed1252 bool  // the guess was Windows-1252
}

// NewReader returns a Reader for src in the named encoding, which it detects if the name
// is empty. A byte-order mark overrides the name.
func NewReader(src io.Reader, encoding string) (*Reader, error) {
	r := &Reader{in: bufio.NewReaderSize(src, windowBytes), stated: true}
	head, err := r.in.Peek(8)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if kind := binaryKind(head); kind != "" {
		return nil, Errorf(1, "this is %s", kind)
	}
	if marked, n := byteOrderMark(head); n > 0 {
		encoding = marked
		_, _ = r.in.Discard(n) // Discarding peeked bytes cannot fail.
	} else if encoding == "" {
		encoding = unmarkedUTF16(head)
	}
	return r, r.choose(encoding)
}

// choose sets r.step to the decoder for the named encoding.
func (r *Reader) choose(name string) error {
	if name == "" {
		r.step = r.guess
		r.stated = false
		return nil
	}
	e, err := htmlindex.Get(name)
	if err != nil {
		return fmt.Errorf("unknown encoding %q; try utf-8, utf-16le, windows-1252, windows-1251, macintosh or shift_jis", name)
	}
	name, _ = htmlindex.Name(e)
	switch name {
	case "utf-8":
		r.step = r.copyUTF8
	case "utf-16le":
		r.step = func() error { return r.decodeUTF16(binary.LittleEndian) }
	case "utf-16be":
		r.step = func() error { return r.decodeUTF16(binary.BigEndian) }
	default:
		r.in = bufio.NewReaderSize(transform.NewReader(r.in, e.NewDecoder()), windowBytes)
		r.step = func() error { return r.copyDecoded(name) }
	}
	return nil
}

// binaryKind recognizes formats that are often mistaken for readable text. It returns
// what the file is and what to do about it, or "" for any other file.
func binaryKind(head []byte) string {
	for magic, kind := range map[string]string{
		"PK\x03\x04":       "a spreadsheet or a zip archive; save it as CSV",
		"\xd0\xcf\x11\xe0": "an old Excel workbook; save it as CSV",
		"\x1f\x8b":         "compressed with gzip; unpack it",
		"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it",
		"\xff\xfe\x00\x00": "UTF-32; save it as UTF-8",
		"\x00\x00\xfe\xff": "UTF-32; save it as UTF-8",
	} {
		if bytes.HasPrefix(head, []byte(magic)) {
			return kind
		}
	}
	return ""
}

func byteOrderMark(head []byte) (encoding string, size int) {
	for mark, encoding := range map[string]string{"\xef\xbb\xbf": "utf-8", "\xff\xfe": "utf-16le", "\xfe\xff": "utf-16be"} {
		if bytes.HasPrefix(head, []byte(mark)) {
			return encoding, len(mark)
		}
	}
	return "", 0
}

// unmarkedUTF16 recognizes UTF-16 that has no byte-order mark, in which every other byte
// of ASCII text is zero. It returns "" for other text.
func unmarkedUTF16(head []byte) string {
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[0] == 0 && zeros[1] > 1:
		return "utf-16le"
	case zeros[1] == 0 && zeros[0] > 1:
		return "utf-16be"
	}
	return ""
}

// GuessedWindows1252 reports whether the Reader has guessed that the text is
// Windows-1252.
func (r *Reader) GuessedWindows1252() bool { return r.guessed1252 }

func (r *Reader) Read(p []byte) (int, error) {
	for r.unread == len(r.out) {
		if r.err != nil {
			return 0, r.err
		}
		r.lines.Add(r.out)
		r.out = r.out[:0]
		r.unread = 0
		r.err = r.step()
	}
	n := copy(p, r.out[r.unread:])
	r.unread += n
	return n, nil
}

// line returns the line at which out ends.
func (r *Reader) line() int64 {
	lines := r.lines
	lines.Add(r.out)
	return lines.Current()
}

// window returns the next bytes of input without consuming them. Unless the input ends
// there, it leaves out the last character, so as not to split a UTF-8 sequence.
func (r *Reader) window() ([]byte, error) {
	b, err := r.in.Peek(windowBytes)
	if len(b) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	for i := len(b) - 1; err == nil && i > len(b)-utf8.UTFMax; i-- {
		if utf8.RuneStart(b[i]) {
			return b[:i], nil
		}
	}
	return b, nil
}

// take consumes b, which is a prefix of the window, and outputs it unchanged.
func (r *Reader) take(b []byte) {
	r.out = append(r.out, b...)
	_, _ = r.in.Discard(len(b)) // Discarding peeked bytes cannot fail.
}

func asciiPrefix(b []byte) []byte {
	for i, c := range b {
		if c >= utf8.RuneSelf {
			return b[:i]
		}
	}
	return b
}

// guess is the step for an unknown encoding. It passes ASCII through, since the
// candidates agree on that, and chooses one at the first byte that is not ASCII.
func (r *Reader) guess() error {
	b, err := r.window()
	if ascii := asciiPrefix(b); len(ascii) > 0 || err != nil {
		r.take(ascii)
		return err
	}
	r.decidedAt = r.line()
	if utf8.Valid(b) || likelyUTF8(highPrefix(b)) {
		r.step = r.copyUTF8
	} else {
		r.step = r.decodeWindows1252
		r.guessed1252 = true
	}
	return nil
}

// copyUTF8 is the step for UTF-8. It passes the text through up to the first invalid
// byte.
func (r *Reader) copyUTF8() error {
	b, err := r.window()
	if utf8.Valid(b) {
		r.take(b)
		return err
	}
	i := 0
	for {
		c, n := utf8.DecodeRune(b[i:])
		if c == utf8.RuneError && n <= 1 {
			break
		}
		i += n
	}
	bad := b[i]
	r.take(b[:i])
	if r.stated {
		return Errorf(r.line(), "byte %#x is not UTF-8", bad)
	}
	return Errorf(r.line(), "byte %#x is not UTF-8, though text before it, on line %d, is; %s", bad, r.decidedAt, adviceOnEncoding)
}

const adviceOnEncoding = "save the file as UTF-8, or name its encoding with --encoding"

// copyDecoded is the step for the encodings that x/text decodes. Those decoders mark
// invalid input with U+FFFD, so that character is an error.
func (r *Reader) copyDecoded(name string) error {
	b, err := r.window()
	good, _, found := bytes.Cut(b, []byte(string(utf8.RuneError)))
	r.take(good)
	if found {
		return Errorf(r.line(), "the text is not %s", name)
	}
	return err
}

// highPrefix returns the bytes of b before the first ASCII one.
func highPrefix(b []byte) []byte {
	for i, c := range b {
		if c < utf8.RuneSelf {
			return b[:i]
		}
	}
	return b
}

// likelyUTF8 reports whether a run of non-ASCII bytes is probably UTF-8. It rejects the
// valid pairs that Windows-1252 text forms by chance, such as an accented capital or ß
// before a closing quote. Those start at 0xc6, which is Æ.
func likelyUTF8(high []byte) bool { return utf8.Valid(high) && (len(high) > 2 || high[0] < 0xc6) }

// decodeWindows1252 is the step for text that was guessed to be Windows-1252.
func (r *Reader) decodeWindows1252() error {
	b, err := r.window()
	for first := true; len(b) > 0 && err == nil; first = false {
		run := asciiPrefix(b)
		if len(run) > 0 {
			r.take(run)
		} else {
			run = highPrefix(b)
			// A run that reaches the end of the window may continue beyond it. It is
			// left for the next step, unless it fills the whole window.
			if first || len(run) < len(b) {
				err = r.takeWindows1252(run)
			}
		}
		b = b[len(run):]
	}
	return err
}

// takeWindows1252 decodes a run of non-ASCII bytes, or fails if the run shows that the
// guess was wrong.
func (r *Reader) takeWindows1252(high []byte) error {
	// Western languages have few accented letters in a row. A longer run is probably
	// another alphabet, such as Cyrillic.
	const longestWesternRun = 4
	if likelyUTF8(high) {
		return Errorf(r.line(), "%q is UTF-8, though text on line %d is not; %s", high[:min(len(high), 24)], r.decidedAt, adviceOnEncoding)
	}
	letters := 0
	for _, c := range high {
		letter := charmap.Windows1252.DecodeByte(c)
		if c >= 0xc0 {
			letters++
		}
		if letters > longestWesternRun || letter == utf8.RuneError || letter < 0xa0 {
			return Errorf(r.line(), "the text is neither UTF-8 nor Windows-1252; %s", adviceOnEncoding)
		}
		r.out = utf8.AppendRune(r.out, letter)
	}
	_, err := r.in.Discard(len(high))
	return err
}

// decodeUTF16 is the step for UTF-16. The decoder of x/text will not do, because it
// replaces an unpaired surrogate with U+FFFD, which a valid file may also contain.
func (r *Reader) decodeUTF16(order binary.ByteOrder) error {
	b, err := r.in.Peek(windowBytes)
	if len(b) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	i := 0
	for i+2 <= len(b) {
		c, n := rune(order.Uint16(b[i:])), 2
		if utf16.IsSurrogate(c) {
			n = 4
			if i+n > len(b) {
				break
			}
			if c = utf16.DecodeRune(c, rune(order.Uint16(b[i+2:]))); c == utf8.RuneError {
				break
			}
		}
		r.out = utf8.AppendRune(r.out, c)
		i = i + n
	}
	if i == 0 {
		return Errorf(r.line(), "the UTF-16 text has half a character")
	}
	_, err = r.in.Discard(i)
	return err
}
