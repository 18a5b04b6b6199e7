package transfer

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"github.com/varve/varve/internal/tool/textfile"
)

const maxColumns = 1 << 16

// A cellScanner splits delimited text into rows of cells.
//
// encoding/csv will not do. It has no limit on a row, knows no lines that end in
// CR alone, and takes the quote in 5" nail only in the mode in which an unclosed
// quote silently swallows the rest of the file.
type cellScanner struct {
	in        *bufio.Reader
	delimiter byte
	ended     int64 // lines

	line  int64 // at which the row starts
	cells [][]byte
	text  []byte
	ends  []int
}

// next returns the next byte, with every kind of line end as LF.
func (s *cellScanner) next() (byte, error) {
	c, err := s.in.ReadByte()
	if err != nil || c > '\r' {
		return c, err
	}
	switch c {
	case 0:
		return 0, textfile.Errorf(s.ended+1, "a zero byte; is this a text file?")
	case '\r':
		if after, err := s.in.Peek(1); err == nil && after[0] == '\n' {
			_, _ = s.in.Discard(1) // it was peeked
		} else if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		fallthrough
	case '\n':
		s.ended++
		return '\n', nil
	}
	return c, nil
}

// scan reads a row into s.cells, or returns io.EOF.
func (s *cellScanner) scan() error {
	s.line, s.text, s.ends, s.cells = s.ended+1, s.text[:0], s.ends[:0], s.cells[:0]
	for {
		last, err := s.scanCell()
		if errors.Is(err, io.EOF) && len(s.text)+len(s.ends) > 0 {
			last, err = '\n', nil
		}
		if err != nil {
			return err
		}
		if s.ends = append(s.ends, len(s.text)); last == '\n' {
			break
		}
		if len(s.ends) == maxColumns {
			return textfile.Errorf(s.line, "the row has over %d cells", maxColumns)
		}
	}
	start := 0
	for _, end := range s.ends {
		s.cells, start = append(s.cells, s.text[start:end:end]), end
	}
	return nil
}

// scanCell adds a cell to s.text, and returns the byte that ended it.
func (s *cellScanner) scanCell() (c byte, err error) {
	start, quoted := len(s.text), false
	for c, err = s.next(); err == nil && c != s.delimiter && c != '\n'; {
		if c == '"' && !quoted && len(bytes.TrimLeft(s.text[start:], " ")) == 0 {
			quoted = true
			c, err = s.scanQuoted(start)
		} else if err = s.add(c); err == nil {
			quoted = quoted || c != ' ' // so no later quote can open the cell
			c, err = s.next()
		}
	}
	return c, err
}

func (s *cellScanner) add(c byte) error {
	if s.text = append(s.text, c); len(s.text) > maxRowBytes {
		return textfile.Errorf(s.line, "the row is over the limit of 512 MiB; is a quote left open?")
	}
	return nil
}

// scanQuoted reads on from an opening quote, and returns the byte after the
// closing one. Spaces outside the quotes are not part of the cell.
func (s *cellScanner) scanQuoted(start int) (c byte, err error) {
	line, lead, plain := s.ended+1, len(s.text)-start, true
	for s.text = s.text[:start]; ; plain = plain && c != '"' && c != '\n' && c != s.delimiter {
		if c, err = s.next(); errors.Is(err, io.EOF) {
			return 0, textfile.Errorf(line, "a quote is never closed")
		}
		if err == nil && c == '"' {
			if c, err = s.next(); c != '"' {
				break
			}
		}
		if err == nil {
			err = s.add(c)
		}
		if err != nil {
			return 0, err
		}
	}
	spaces := 0
	for ; err == nil && c == ' ' && spaces < headBytes; spaces++ {
		c, err = s.next()
	}
	switch {
	case err != nil || c == s.delimiter || c == '\n':
		return c, err
	case plain && s.delimiter == '\t': // most programs that write tabs give quotes no meaning
		space := []byte(" ")
		literal := bytes.Join([][]byte{bytes.Repeat(space, lead), s.text[start:], bytes.Repeat(space, spaces)}, []byte(`"`))
		s.text = append(s.text[:start], literal...)
		return c, nil
	}
	return 0, textfile.Errorf(line, `text follows a quoted cell; close each quote, and write one inside a cell as ""`)
}

// filled returns how many cells are not blank.
func (s *cellScanner) filled() (n int) {
	for _, cell := range s.cells {
		if !blank(cell) {
			n++
		}
	}
	return n
}
