package transfer

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/varve/varve/internal/tool/textfile"
)

// maxTitleLines is how far down a header is looked for.
const maxTitleLines = 30

// A candidate is a line of the file, read as the header.
type candidate struct {
	cellScanner
	offset int
	width  int // in filled cells
}

// findHeader looks for the row that names the key, under each likely delimiter.
// Every line is tried afresh, since a title need not be well-formed.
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
			c := candidate{cellScanner{in: bufio.NewReader(bytes.NewReader(head[offset:])), delimiter: d, ended: line - 1}, offset, 0}
			if err := c.scan(); err != nil {
				firstErr = cmp.Or(firstErr, err)
			} else if c.width = c.filled(); c.width > 0 {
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

// delimiterHint reads the line "sep=;" that Excel takes at the top of a file.
func delimiterHint(head []byte) byte {
	first := bytes.Trim(head[:lineBytes(head)], "\"\r\n")
	if len(first) == len("sep=;") && bytes.EqualFold(first[:4], []byte("sep=")) {
		return first[4]
	}
	return 0
}

// lineBytes returns the length of the first line, with its end.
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

// chooseHeader takes the first of the widest candidates that name the key, since a
// title may name it too.
func chooseHeader(all []candidate, key string) (candidate, error) {
	widest := func(list []candidate) candidate {
		return slices.MaxFunc(list, func(a, b candidate) int { return cmp.Compare(a.width, b.width) })
	}
	named := slices.DeleteFunc(slices.Clone(all), func(c candidate) bool { return len(findField(c.cells, key)) == 0 })
	if len(named) == 0 || key == "" {
		likely := widest(all)
		if i := slices.IndexFunc(all, func(c candidate) bool { return c.delimiter == likely.delimiter && 2*c.width > likely.width }); i >= 0 {
			likely = all[i]
		}
		cause := fmt.Sprintf("no column is named %q", key)
		if key == "" {
			cause = "name the column of the keys with --key"
		}
		return likely, textfile.Errorf(likely.line, "%s; the columns are %s", cause, list(likely.cells))
	}
	header := named[0]
	for _, c := range named[1:] {
		// A header may have columns with no name, so a row of data can be the wider.
		if c.width > header.width && (c.delimiter != header.delimiter || len(c.cells) > len(header.cells) || header.width == 1) {
			header = c
		}
	}
	for _, c := range named {
		if c.line == header.line && c.width == header.width && c.width > 1 && c.delimiter != header.delimiter {
			return header, textfile.Errorf(c.line, "both %q and %q could part the columns; choose with --delimiter", header.delimiter, c.delimiter)
		}
	}
	for _, c := range all {
		if c.line < header.line && c.delimiter == header.delimiter && c.width >= header.width && c.width > 1 {
			return header, textfile.Errorf(c.line, "this looks like a row or a header (%s), but %q is first named on line %d; "+
				"correct --key or, if all above that line is a title, use --header-line %[3]d", list(c.cells), key, header.line)
		}
	}
	// The header may be a title after all, if the row below names the key and has no figure.
	if i := slices.IndexFunc(all, func(c candidate) bool { return c.line > header.line && c.delimiter == header.delimiter }); i >= 0 {
		c := all[i]
		if c.width > 1 && len(findField(c.cells, key)) > 0 && !slices.EqualFunc(c.cells, header.cells, sameName) && !bytes.ContainsAny(bytes.Join(c.cells, nil), "0123456789") {
			return header, textfile.Errorf(c.line, "this line and line %d both name %q; say which is the header with --header-line", header.line, key)
		}
	}
	return header, nil
}
