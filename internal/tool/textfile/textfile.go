// Package textfile reads text as people save it, and gives it back as UTF-8.
//
// A byte-order mark decides the encoding, and so do the zero bytes of UTF-16 that
// lacks one. Other text is UTF-8 if it can be, and otherwise Windows-1252. Text
// that speaks against that choice is an error.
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

// A Reader decodes a file. Its faults are of type *Error.
type Reader struct {
	in     *bufio.Reader
	step   func() error // decodes some more into out
	out    []byte
	unread int // the offset in out
	lines  Lines
	err    error

	stated    bool  // the encoding is not a guess
	decidedAt int64 // the line that made the guess
	legacy    bool
}

// NewReader reads src in the named encoding or, given none, works that out.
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
		_, _ = r.in.Discard(n) // they were peeked
	} else if encoding == "" {
		encoding = unmarkedUTF16(head)
	}
	return r, r.choose(encoding)
}

func (r *Reader) choose(name string) error {
	if name == "" {
		r.step, r.stated = r.guess, false
		return nil
	}
	e, err := htmlindex.Get(name)
	if err != nil {
		return fmt.Errorf("unknown encoding %q; try utf-8, utf-16le, windows-1252, windows-1251, macintosh or shift_jis", name)
	}
	switch name, _ = htmlindex.Name(e); name {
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

// GuessedWindows1252 reports whether the text so far was taken for that.
func (r *Reader) GuessedWindows1252() bool { return r.legacy }

func (r *Reader) Read(p []byte) (int, error) {
	for r.unread == len(r.out) {
		if r.err != nil {
			return 0, r.err
		}
		r.lines.Add(r.out)
		r.out, r.unread = r.out[:0], 0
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

// window returns what comes next. It ends at the end of a character if it is UTF-8.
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

// take passes b, which starts the window, through as it is.
func (r *Reader) take(b []byte) {
	r.out = append(r.out, b...)
	_, _ = r.in.Discard(len(b)) // they were peeked
}

func asciiPrefix(b []byte) []byte {
	for i, c := range b {
		if c >= utf8.RuneSelf {
			return b[:i]
		}
	}
	return b
}

// guess puts off the choice for as long as the text is ASCII.
func (r *Reader) guess() error {
	b, err := r.window()
	if ascii := asciiPrefix(b); len(ascii) > 0 || err != nil {
		r.take(ascii)
		return err
	}
	if r.step, r.decidedAt = r.copyUTF8, r.line(); !utf8.Valid(b) {
		if high := highPrefix(b); !likelyUTF8(high) {
			r.step, r.legacy = r.decodeWindows1252, true
		}
	}
	return nil
}

func (r *Reader) copyUTF8() error {
	b, err := r.window()
	if utf8.Valid(b) {
		r.take(b)
		return err
	}
	i := 0
	for c, n := utf8.DecodeRune(b); c != utf8.RuneError || n > 1; c, n = utf8.DecodeRune(b[i:]) {
		i += n
	}
	bad := b[i]
	if r.take(b[:i]); r.stated {
		return Errorf(r.line(), "byte %#x is not UTF-8", bad)
	}
	return Errorf(r.line(), "byte %#x is not UTF-8, though text before it, on line %d, is; %s", bad, r.decidedAt, adviceOnEncoding)
}

const adviceOnEncoding = "save the file as UTF-8, or name its encoding with --encoding"

func (r *Reader) copyDecoded(name string) error {
	b, err := r.window()
	good, _, found := bytes.Cut(b, []byte(string(utf8.RuneError)))
	if r.take(good); found {
		return Errorf(r.line(), "the text is not %s", name)
	}
	return err
}

func highPrefix(b []byte) []byte {
	for i, c := range b {
		if c < utf8.RuneSelf {
			return b[:i]
		}
	}
	return b
}

// likelyUTF8 judges a run of bytes above ASCII. It leaves out the pairs that
// Western text makes by chance, such as a capital or ß before a closing quote.
func likelyUTF8(high []byte) bool { return utf8.Valid(high) && (len(high) > 2 || high[0] < 0xc6) }

func (r *Reader) decodeWindows1252() error {
	b, err := r.window()
	for first := true; len(b) > 0 && err == nil; first = false {
		run := asciiPrefix(b)
		if len(run) > 0 {
			r.take(run)
		} else if run = highPrefix(b); first || len(run) < len(b) {
			err = r.takeWindows1252(run)
		} // or else the run may go on in the next window
		b = b[len(run):]
	}
	return err
}

func (r *Reader) takeWindows1252(high []byte) error {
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

// decodeUTF16 is here because the library's decoder replaces what is broken, and
// that cannot be told from a replacement character in the file.
func (r *Reader) decodeUTF16(order binary.ByteOrder) error {
	b, err := r.in.Peek(windowBytes)
	if len(b) == 0 || err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	i := 0
	for i+2 <= len(b) {
		c, n := rune(order.Uint16(b[i:])), 2
		if utf16.IsSurrogate(c) {
			if n = 4; i+n > len(b) {
				break
			}
			if c = utf16.DecodeRune(c, rune(order.Uint16(b[i+2:]))); c == utf8.RuneError {
				break
			}
		}
		r.out, i = utf8.AppendRune(r.out, c), i+n
	}
	if i == 0 {
		return Errorf(r.line(), "the UTF-16 text has half a character")
	}
	_, err = r.in.Discard(i)
	return err
}
