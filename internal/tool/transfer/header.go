package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/varve/varve/internal/tool/textfile"
)

// maxTitleLines is how many lines are searched for the header. Any lines above the
// header are the file's title.
const maxTitleLines = 30

// A candidate is a line of the file, read as the header.
type candidate struct {
	cellScanner
	offset int // of the line in the file
	width  int // the number of cells that are not blank
}

// findHeader finds the row that names the key, and with it the delimiter. It parses each
// of the first lines under each likely delimiter, every time with a new scanner, since a
// title need not be well-formed.
func findHeader(head []byte, opts Options) (candidate, error) {
	delimiters := []byte(",\t;|")
	if opts.Delimiter != 0 {
		delimiters = []byte{opts.Delimiter}
	} else if hint := delimiterHint(head); hint != 0 {
		delimiters = []byte{hint}
	}
	var all []candidate
	var firstErr error
	for offset, line := 0, int64(1); offset < len(head) && line <= cmp.Or(opts.HeaderLine, maxTitleLines); line++ {
		for _, d := range delimiters {
			if line < opts.HeaderLine {
				break
			}
			in := bufio.NewReader(bytes.NewReader(head[offset:]))
			c := candidate{cellScanner: cellScanner{in: in, delimiter: d, ended: line - 1}, offset: offset}
			if err := c.scan(); err != nil {
				firstErr = cmp.Or(firstErr, err)
				continue
			}
			c.width = c.filled()
			if c.width > 0 {
				all = append(all, c)
			}
		}
		offset += lineBytes(head[offset:])
	}
	if len(all) == 0 {
		return candidate{}, cmp.Or(firstErr, textfile.Errorf(max(opts.HeaderLine, 1), "there is no header"))
	}
	return chooseHeader(all, opts.Key)
}

// delimiterHint returns the delimiter that a first line such as "sep=;" names, as Excel
// allows. It returns zero if there is no such line.
func delimiterHint(head []byte) byte {
	first := bytes.Trim(head[:lineBytes(head)], "\"\r\n")
	if len(first) == len("sep=;") && bytes.EqualFold(first[:4], []byte("sep=")) {
		return first[4]
	}
	return 0
}

// lineBytes returns the length of the first line, including its line ending.
func lineBytes(b []byte) int {
	i := bytes.IndexAny(b, "\r\n")
	switch {
	case i < 0:
		return len(b)
	case bytes.HasPrefix(b[i:], []byte("\r\n")):
		return i + 2
	}
	return i + 1
}

// chooseHeader returns the first of the widest candidates that name the key, since a
// title may name it too. If the choice is in doubt, it fails and says which flag settles
// it.
func chooseHeader(all []candidate, key string) (candidate, error) {
	named := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return len(findField(c.cells, key)) == 0 })
	if len(named) == 0 || key == "" {
		likely := likeliestHeader(all)
		cause := fmt.Sprintf("no column is named %q", key)
		if key == "" {
			cause = "name the column of the keys with --key"
		}
		return likely, textfile.Errorf(likely.line, "%s; the columns are %s", cause, list(likely.cells))
	}
	header := named[0]
	for _, c := range named[1:] {
		// A header may have unnamed columns, so a row of data can have more filled cells.
		// Under the same delimiter, a later row therefore wins only if it has more cells in
		// all, or if the earlier one has just one filled, as a title does.
		if c.width > header.width && (c.delimiter != header.delimiter || len(c.cells) > len(header.cells) || header.width == 1) {
			header = c
		}
	}
	// The delimiter is in doubt if two of them split the header equally well.
	for _, c := range named {
		if c.line == header.line && c.width == header.width && c.width > 1 && c.delimiter != header.delimiter {
			return header, textfile.Errorf(c.line, "both %q and %q could part the columns; choose with --delimiter", header.delimiter, c.delimiter)
		}
	}
	// A line above the header that is as wide as it may be data, which must not be skipped
	// as a title.
	for _, c := range all {
		if c.line < header.line && c.delimiter == header.delimiter && c.width >= header.width && c.width > 1 {
			return header, textfile.Errorf(c.line, "this looks like a row or a header (%s), but %q is first named on line %d; "+
				"correct --key or, if all above that line is a title, use --header-line %[3]d", list(c.cells), key, header.line)
		}
	}
	// The chosen line may itself be a title, if the next row also names the key and has no digits.
	if i := slices.IndexFunc(all, func(c candidate) bool { return c.line > header.line && c.delimiter == header.delimiter }); i >= 0 {
		c := all[i]
		namesKey := len(findField(c.cells, key)) > 0
		repeatsHeader := slices.EqualFunc(c.cells, header.cells, sameName)
		hasDigits := bytes.ContainsAny(bytes.Join(c.cells, nil), "0123456789")
		if c.width > 1 && namesKey && !repeatsHeader && !hasDigits {
			return header, textfile.Errorf(c.line, "this line and line %d both name %q; say which is the header with --header-line", header.line, key)
		}
	}
	return header, nil
}

// likeliestHeader picks the row whose cells an error lists when none names the key. That
// is the first row that is over half as wide as the widest, under the same delimiter.
func likeliestHeader(all []candidate) candidate {
	widest := slices.MaxFunc(all, func(a, b candidate) int { return cmp.Compare(a.width, b.width) })
	for _, c := range all {
		if c.delimiter == widest.delimiter && 2*c.width > widest.width {
			return c
		}
	}
	return widest
}
