package transfer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/internal/tool/textfile"
	"github.com/varve/varve/kv"
	"github.com/varve/varve/lsm"
)

const (
	// maxRowBytes allows for the largest value, in base64.
	maxRowBytes = kv.MaxValueBytes/3*4 + 1<<20
	// headBytes is how much of a file may lie before the end of its header.
	headBytes = 1 << 20
)

// Options say how to read a file. Whatever is left at zero is detected from the file.
type Options struct {
	Name       string // of the file
	Key        string // the field that is the key; empty for an export
	Format     string // csv, tsv or json
	Encoding   string
	Delimiter  byte
	HeaderLine int64
}

// A row is a key and its value. Its slices are valid until the next is read.
type row struct {
	line       int64
	key, value []byte
	expiry     time.Time
}

type rowReader interface {
	// read returns io.EOF after the last row.
	read(*row) error
	// notes describes any lines that were skipped.
	notes() []string
}

// A Source is a file whose format has been detected and whose first row has been read.
type Source struct {
	text     *textfile.Reader
	rows     rowReader
	first    row
	firstErr error
	isExport bool

	paddedKeys int64 // the number of keys that start or end with a space
	paddedLine int64 // the line of the first of them
}

// Open reads a file as far as its first row.
func Open(file io.Reader, opts Options) (*Source, error) {
	text, err := textfile.NewReader(file, opts.Encoding)
	if err != nil {
		return nil, err
	}
	in := bufio.NewReaderSize(text, headBytes)
	head, err := in.Peek(headBytes)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if opts.Key != "" && len(head) < headBytes && blank(head) {
		return nil, textfile.Errorf(1, "the file is empty")
	}
	s := &Source{text: text, isExport: opts.Key == ""}
	switch format := formatOf(opts, head); format {
	case "json", "jsonl":
		s.rows = &objectReader{values: valueScanner{in: in}, key: opts.Key}
	case "csv", "tsv":
		if format == opts.Format && format == "tsv" && opts.Delimiter == 0 {
			opts.Delimiter = '\t'
		}
		s.rows, err = newTableReader(in, head, opts)
		if err != nil {
			return nil, err
		}
	default:
		return nil, fmt.Errorf("unknown format %q; use csv, tsv or json", format)
	}
	if s.firstErr = s.rows.read(&s.first); s.firstErr != nil && !errors.Is(s.firstErr, io.EOF) {
		return nil, s.firstErr
	}
	return s, nil
}

// formatOf returns the format that the options name, or else the one that the file's
// extension or first character suggests.
func formatOf(opts Options, head []byte) string {
	head = bytes.TrimSpace(head)
	ext := strings.ToLower(filepath.Ext(opts.Name))
	switch {
	case opts.Format != "":
		return opts.Format
	case opts.Delimiter != 0 || opts.HeaderLine != 0 || ext == ".csv" || ext == ".tsv":
		return "csv"
	case slices.Contains([]string{".json", ".jsonl", ".ndjson"}, ext) || len(head) == 0 || head[0] == '{' || head[0] == '[':
		return "json"
	}
	return "csv"
}

// A Report says what an import did.
type Report struct {
	lsm.LoadReport
	Notes []string // things that the user may not expect, such as skipped lines
}

// Load adds all the rows to db in one bulk load, or none of them. If several rows have
// the same key, the last wins.
func (s *Source) Load(ctx context.Context, db *lsm.DB) (report Report, err error) {
	loader := db.NewLoader()
	defer func() { _ = loader.Close() }() // Close always returns nil.
	r := s.first
	for err = s.firstErr; err == nil; err = s.rows.read(&r) {
		if err := ctx.Err(); err != nil {
			return report, err
		}
		if err := s.add(loader, &r); err != nil {
			return report, err
		}
	}
	if !errors.Is(err, io.EOF) {
		return report, err
	}
	report.LoadReport, err = loader.Commit(ctx)
	report.Notes = s.notes(report.Duplicates)
	return report, err
}

func (s *Source) add(loader *lsm.Loader, r *row) error {
	if !s.isExport && len(bytes.TrimFunc(r.key, isPadding)) < len(r.key) {
		s.paddedKeys++
		if s.paddedKeys == 1 {
			s.paddedLine = r.line
		}
	}
	err := loader.PutExpiring(r.key, r.value, r.expiry)
	if errors.Is(err, lsm.ErrTooLarge) {
		return textfile.Errorf(r.line, "%s", strings.TrimPrefix(err.Error(), "varve: "))
	}
	return err
}

func (s *Source) notes(duplicates int64) []string {
	notes := s.rows.notes()
	if s.text.GuessedWindows1252() {
		notes = append(notes, "the text is not UTF-8, and was read as Windows-1252; if that is wrong, use --encoding")
	}
	if s.paddedKeys > 0 {
		notes = append(notes, fmt.Sprintf("kept the spaces round %s, first on line %d", human.Plural(s.paddedKeys, "key"), s.paddedLine))
	}
	if duplicates > 0 {
		notes = append(notes, human.Plural(duplicates, "duplicate key")+": the last row of each was kept")
	}
	return notes
}

// isPadding reports whether r is invisible around a name: white space, a byte-order
// mark, a zero-width space, or the Ctrl-Z that ends a DOS file.
func isPadding(r rune) bool {
	return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' || r == '\x1a'
}

func blank(b []byte) bool { return len(bytes.TrimFunc(b, isPadding)) == 0 }

func sameName(a, b []byte) bool {
	return bytes.EqualFold(bytes.TrimFunc(a, isPadding), bytes.TrimFunc(b, isPadding))
}

// findField returns the indexes of the names that equal wanted. If there are none, it
// ignores case and padding.
func findField(names [][]byte, wanted string) (places []int) {
	for i, name := range names {
		if string(name) == wanted {
			places = append(places, i)
		}
	}
	if len(places) > 0 {
		return places
	}
	for i, name := range names {
		if sameName(name, []byte(wanted)) {
			places = append(places, i)
		}
	}
	return places
}

// list formats the first few names for an error message.
func list(names [][]byte) string {
	const most = 12
	var quoted []string
	for _, name := range names[:min(len(names), most)] {
		quoted = append(quoted, fmt.Sprintf("%.40q", name))
	}
	if len(names) > most {
		quoted = append(quoted, "...")
	}
	if len(names) == 0 {
		return "none"
	}
	return strings.Join(quoted, ", ")
}
