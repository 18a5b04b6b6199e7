// Package glob matches keys against the patterns of Redis: *, ?, [a-z], [^a] and
// a backslash. A match takes at most the product of the two lengths.
package glob

import "github.com/varve/varve/kv"

// A Pattern is a row of atoms, each of which takes one byte.
type Pattern struct {
	atoms     []atom
	prefix    []byte
	endStar   bool
	takeEmpty bool
}

type atom struct {
	set       [4]uint64
	afterStar bool
}

func (a *atom) add(from, to byte) {
	for c := int(min(from, to)); c <= int(max(from, to)); c++ {
		a.set[c/64] |= 1 << (c % 64)
	}
}

func (a *atom) takes(c byte) bool { return a.set[c/64]&(1<<(c%64)) != 0 }

func (a *atom) negate() {
	for i := range a.set {
		a.set[i] = ^a.set[i]
	}
}

// Compile never fails: as in Redis, a class may be left open.
func Compile(text []byte) *Pattern {
	p := &Pattern{takeEmpty: len(text) == 0 || string(text) == "*"}
	for len(text) > 0 && len(p.atoms) <= kv.MaxKeyBytes { // no key matches more
		c, a := text[0], atom{afterStar: p.endStar}
		text = text[1:]
		if p.endStar = c == '*'; p.endStar {
			continue
		}
		switch c {
		case '?':
			a.negate()
		case '[':
			text = a.parseClass(text)
		default:
			if c == '\\' && len(text) > 0 {
				c, text = text[0], text[1:]
			}
			if a.add(c, c); !a.afterStar && len(p.prefix) == len(p.atoms) {
				p.prefix = append(p.prefix, c)
			}
		}
		p.atoms = append(p.atoms, a)
	}
	return p
}

func (a *atom) parseClass(text []byte) (rest []byte) {
	if len(text) > 0 && text[0] == '^' {
		text = text[1:]
		defer a.negate()
	}
	for len(text) > 0 {
		from, to, n := text[0], text[0], 1
		switch {
		case from == '\\' && len(text) >= 2:
			from, to, n = text[1], text[1], 2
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

// Match goes back only to the last star, since whatever an earlier one could take,
// that one can too.
func (p *Pattern) Match(key []byte) bool {
	if len(key) == 0 {
		return p.takeEmpty
	}
	star, retry := -1, 0
	for a, k := 0, 0; ; {
		if a == len(p.atoms) && (p.endStar || k == len(key)) {
			return true
		}
		if a < len(p.atoms) && p.atoms[a].afterStar {
			star, retry = a, k+1
		}
		switch {
		case k == len(key):
			return false
		case a < len(p.atoms) && p.atoms[a].takes(key[k]):
			a, k = a+1, k+1
		case star < 0:
			return false
		default:
			a, k = star, retry
		}
	}
}
