// Package glob matches keys against the patterns of Redis, which may hold *, ?, [a-z],
// [^a] and backslash escapes. The time of a match is at most proportional to the product
// of the two lengths, whatever the pattern.
package glob

import "github.com/varve/varve/kv"

// A Pattern is a sequence of atoms, with stars before, between or after them.
type Pattern struct {
	atoms        []atom
	prefix       []byte // the literal bytes before the first wildcard
	endStar      bool   // a star follows the last atom
	matchesEmpty bool   // it matches the empty key
}

// An atom matches one byte of a key: it is a literal, a ? or a class.
type atom struct {
	set       [4]uint64 // a bit for each byte that matches
	afterStar bool
}

func (a *atom) add(from, to byte) {
	for c := int(min(from, to)); c <= int(max(from, to)); c++ {
		a.set[c/64] |= 1 << (c % 64)
	}
}

func (a *atom) matches(c byte) bool { return a.set[c/64]&(1<<(c%64)) != 0 }

func (a *atom) negate() {
	for i := range a.set {
		a.set[i] = ^a.set[i]
	}
}

// Compile parses a pattern. It never fails: as in Redis, a class may be left open.
func Compile(text []byte) *Pattern {
	p := &Pattern{matchesEmpty: len(text) == 0 || string(text) == "*"}
	// No key matches more atoms than the longest key has bytes, so the rest can be
	// ignored.
	for len(text) > 0 && len(p.atoms) <= kv.MaxKeyBytes {
		c := text[0]
		a := atom{afterStar: p.endStar}
		text = text[1:]
		p.endStar = c == '*'
		if p.endStar {
			continue
		}
		switch c {
		case '?':
			a.negate()
		case '[':
			text = a.parseClass(text)
		default:
			if c == '\\' && len(text) > 0 {
				c = text[0]
				text = text[1:]
			}
			a.add(c, c)
			if !a.afterStar && len(p.prefix) == len(p.atoms) {
				p.prefix = append(p.prefix, c)
			}
		}
		p.atoms = append(p.atoms, a)
	}
	return p
}

// parseClass parses the class that follows a [, and returns the text after its end.
func (a *atom) parseClass(text []byte) (rest []byte) {
	if len(text) > 0 && text[0] == '^' {
		text = text[1:]
		defer a.negate()
	}
	for len(text) > 0 {
		from := text[0]
		to := text[0]
		n := 1
		switch {
		case from == '\\' && len(text) >= 2:
			from = text[1]
			to = text[1]
			n = 2
		case from == ']':
			return text[1:]
		case len(text) >= 3 && text[1] == '-':
			to, n = text[2], 3
		}
		a.add(from, to)
		text = text[n:]
	}
	return nil
}

// Prefix returns what every matching key starts with.
func (p *Pattern) Prefix() []byte { return p.prefix }

// Match reports whether key matches the pattern. After a mismatch it backtracks only to
// the last star, since that star can absorb whatever an earlier one could.
func (p *Pattern) Match(key []byte) bool {
	if len(key) == 0 {
		return p.matchesEmpty
	}
	// star is the atom after the last star, and retry is where in the key to try it
	// next.
	star := -1
	retry := 0
	for a, k := 0, 0; ; {
		if a == len(p.atoms) && (p.endStar || k == len(key)) {
			return true
		}
		if a < len(p.atoms) && p.atoms[a].afterStar {
			star = a
			retry = k + 1
		}
		switch {
		case k == len(key):
			return false
		case a < len(p.atoms) && p.atoms[a].matches(key[k]):
			a++
			k++
		case star < 0:
			return false
		default:
			a, k = star, retry
		}
	}
}
