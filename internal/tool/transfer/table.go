package transfer

import (
	"bufio"
	"bytes"
	"fmt"
	"slices"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/internal/tool/textfile"
	"github.com/varve/varve/kv"
)

// A tableReader turns the rows of CSV or TSV into JSON objects. Every cell becomes
// a string, as it was typed: to guess at numbers would turn 007 into 7.
type tableReader struct {
	cellScanner
	header     [][]byte // the column names, trimmed, without the blank ones at the end
	members    [][]byte // each column's name in JSON, with the colon
	key        int      // the index of the key column
	keyName    string
	headerLine int64
	titled     bool   // there is text above the header
	isCSV      bool   // the user gave --format csv, so quotes certainly enclose cells
	repeats    int64  // the number of repeated headers that were skipped
	object     []byte // the current row, in JSON
}

func newTableReader(in *bufio.Reader, head []byte, opts Options) (*tableReader, error) {
	c, err := findHeader(head, opts)
	if err != nil {
		return nil, err
	}
	t := &tableReader{cellScanner: cellScanner{in: in, delimiter: c.delimiter, ended: c.line - 1}, keyName: opts.Key, headerLine: c.line}
	t.isCSV = opts.Format == "csv"
	title := head[:c.offset]
	if delimiterHint(title) != 0 {
		title = title[lineBytes(title):]
	}
	t.titled = !blank(bytes.ReplaceAll(title, []byte{c.delimiter}, nil))
	if _, err := in.Discard(c.offset); err != nil {
		return nil, err
	}
	if err := t.scan(); err != nil {
		return nil, err
	}
	return t, t.nameColumns()
}

// nameColumns takes the current row as the header, and finds the key column in it.
func (t *tableReader) nameColumns() error {
	for _, cell := range t.cells {
		t.header = append(t.header, bytes.Clone(bytes.TrimFunc(cell, isPadding)))
	}
	places := findField(t.header, t.keyName)
	if len(places) != 1 {
		return textfile.Errorf(t.line, "%d columns could be %q; the columns are %s", len(places), t.keyName, list(t.header))
	}
	t.key = places[0]
	for len(t.header) > t.key+1 && len(t.header[len(t.header)-1]) == 0 {
		t.header = t.header[:len(t.header)-1]
	}
	seen := map[string]bool{}
	for i, name := range t.header {
		if i == t.key {
			name = []byte(t.keyName) // The user's spelling wins over the file's.
		} else if len(name) == 0 {
			name = fmt.Append(nil, "column ", i+1)
		}
		if seen[string(name)] {
			return textfile.Errorf(t.line, "two columns are named %.40q; rename one", name)
		}
		seen[string(name)] = true
		t.members = append(t.members, append(appendString(nil, name, maxRowBytes), ':'))
	}
	return nil
}

func (t *tableReader) read(r *row) error {
	for {
		if err := t.scan(); err != nil {
			return err
		}
		if t.repeatsHeader() {
			t.repeats++
		} else if slices.ContainsFunc(t.cells, func(cell []byte) bool { return !blank(cell) }) {
			break
		}
	}
	n := len(t.cells)
	for n > len(t.header) && blank(t.cells[n-1]) {
		n--
	}
	if n != len(t.header) {
		return textfile.Errorf(t.line, "the row has %s, but the header on line %d has %d", human.Plural(int64(n), "cell"), t.headerLine, len(t.header))
	}
	if t.reordersHeader() {
		return textfile.Errorf(t.line, "this is the header of line %d in another order; import each part by itself", t.headerLine)
	}
	if t.swallowsRows() {
		return textfile.Errorf(t.line, `this could be one row with a quoted cell, or several rows with a " in them; `+
			"for the first, use --format csv; for the second, save the file as CSV")
	}
	if blank(t.cells[t.key]) {
		return textfile.Errorf(t.line, "the key %q is empty", t.keyName)
	}
	t.object = t.object[:0]
	for i, cell := range t.cells[:n] {
		if len(cell) > 0 || len(t.header[i]) > 0 {
			room := kv.MaxValueBytes - len(t.object)
			t.object = append(t.object, ',')
			t.object = append(t.object, t.members[i]...)
			t.object = appendString(t.object, cell, room)
		}
	}
	t.object = append(t.object, '}')
	t.object[0] = '{' // This replaces the first member's comma.
	*r = row{line: t.line, key: t.cells[t.key], value: t.object}
	return nil
}

// headerName returns the column name in a cell of a repeated header. Where files were
// concatenated, a byte-order mark may come before the first cell, and then the scanner
// has not removed that cell's quotes.
func headerName(cell []byte) []byte {
	if bytes.HasPrefix(cell, []byte("\ufeff\"")) {
		cell = bytes.Trim(cell, "\ufeff\"")
	}
	return bytes.TrimFunc(cell, isPadding)
}

// repeatsHeader reports whether the current row is the header again, as where files were
// concatenated.
func (t *tableReader) repeatsHeader() bool {
	return len(t.header) > 1 && len(t.cells) >= len(t.header) && slices.EqualFunc(t.header, t.cells[:len(t.header)], func(name, cell []byte) bool {
		return bytes.EqualFold(name, headerName(cell))
	})
}

// reordersHeader reports whether the current row has the header's names in any order.
// The rows below such a header would go into the wrong columns.
func (t *tableReader) reordersHeader() bool {
	if len(t.header) < 2 || !slices.ContainsFunc(t.cells, func(cell []byte) bool { return bytes.EqualFold(headerName(cell), t.header[t.key]) }) {
		return false
	}
	sorted := func(cells [][]byte) (names []string) {
		for _, cell := range cells[:len(t.header)] {
			names = append(names, string(bytes.ToLower(headerName(cell))))
		}
		slices.Sort(names)
		return names
	}
	return slices.Equal(sorted(t.header), sorted(t.cells))
}

// swallowsRows reports whether a quoted cell of TSV spans lines that would each be a
// whole row. Many programs give quotes no meaning in TSV, so two stray quotes may have
// joined several rows into one.
func (t *tableReader) swallowsRows() bool {
	if t.delimiter != '\t' || t.isCSV || len(t.header) < 2 || !bytes.Contains(t.text, []byte("\n")) {
		return false
	}
	for line := range bytes.Lines(bytes.Join(t.cells, []byte("\t"))) {
		if !blank(line) && bytes.Count(line, []byte("\t")) < len(t.header)-1 {
			return false
		}
	}
	return bytes.Contains(t.text, []byte("\t"))
}

func (t *tableReader) notes() (notes []string) {
	if t.titled {
		notes = append(notes, fmt.Sprintf("took line %d for the header, and what is above it for a title", t.headerLine))
	}
	if t.repeats > 0 {
		notes = append(notes, "passed over "+human.Plural(t.repeats, "repeat")+" of the header")
	}
	return notes
}
