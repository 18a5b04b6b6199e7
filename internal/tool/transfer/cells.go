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
// encoding/csv will not do. It does not limit the size of a row, and does not recognize
// lines that end in CR alone. It accepts the quote in 5" nail only with LazyQuotes,
// under which an unclosed quote silently swallows the rest of the file.
type cellScanner struct {
	in        *bufio.Reader
	delimiter byte
	ended     int64 // the number of line endings so far

	// These describe the current row.
	line  int64    // the line on which it starts
	cells [][]byte // slices of text
	text  []byte   // the contents of its cells, end to end
	ends  []int    // the offset in text at which each cell ends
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
			_, _ = s.in.Discard(1) // Discarding a peeked byte cannot fail.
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
	s.line = s.ended + 1
	s.text = s.text[:0]
	s.ends = s.ends[:0]
	s.cells = s.cells[:0]
	for {
		last, err := s.scanCell()
		if errors.Is(err, io.EOF) && len(s.text)+len(s.ends) > 0 {
			last, err = '\n', nil // The last line need not have a line ending.
		}
		if err != nil {
			return err
		}
		s.ends = append(s.ends, len(s.text))
		if last == '\n' {
			break
		}
		if len(s.ends) == maxColumns {
			return textfile.Errorf(s.line, "the row has over %d cells", maxColumns)
		}
	}
	start := 0
	for _, end := range s.ends {
		s.cells = append(s.cells, s.text[start:end:end])
		start = end
	}
	return nil
}

// scanCell adds a cell to s.text, and returns the byte that ended it.
func (s *cellScanner) scanCell() (c byte, err error) {
	start := len(s.text)
	// A quote opens a quoted cell only if nothing but spaces comes before it.
	begun := false
	c, err = s.next()
	for err == nil && c != s.delimiter && c != '\n' {
		if c == '"' && !begun {
			begun = true
			c, err = s.scanQuoted(start)
			continue
		}
		if err = s.add(c); err != nil {
			break
		}
		begun = begun || c != ' '
		c, err = s.next()
	}
	return c, err
}

func (s *cellScanner) add(c byte) error {
	s.text = append(s.text, c)
	if len(s.text) > maxRowBytes {
		return textfile.Errorf(s.line, "the row is over the limit of 512 MiB; is a quote left open?")
	}
	return nil
}

// scanQuoted reads the rest of a cell after its opening quote, and returns the byte
// after the closing one. The cell begins at s.text[start]. Spaces outside the quotes are
// not part of it.
func (s *cellScanner) scanQuoted(start int) (c byte, err error) {
	line := s.ended + 1
	leadingSpaces := len(s.text) - start
	s.text = s.text[:start]
	plain := true // The cell has nothing in it that needed the quotes.
	for {
		c, err = s.next()
		if errors.Is(err, io.EOF) {
			return 0, textfile.Errorf(line, "a quote is never closed")
		}
		if err == nil && c == '"' {
			// Two quotes stand for one, and a single one closes the cell.
			c, err = s.next()
			if c != '"' {
				break
			}
		}
		if err == nil {
			err = s.add(c)
		}
		if err != nil {
			return 0, err
		}
		plain = plain && c != '"' && c != '\n' && c != s.delimiter
	}
	spaces := 0
	for ; err == nil && c == ' ' && spaces < headBytes; spaces++ {
		c, err = s.next()
	}
	switch {
	case err != nil || c == s.delimiter || c == '\n':
		return c, err
	case plain && s.delimiter == '\t':
		// Text follows the closing quote. Most programs that write TSV give quotes no
		// meaning, so the quotes and the spaces are put back as part of the cell.
		space := []byte(" ")
		literal := bytes.Join([][]byte{bytes.Repeat(space, leadingSpaces), s.text[start:], bytes.Repeat(space, spaces)}, []byte(`"`))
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
