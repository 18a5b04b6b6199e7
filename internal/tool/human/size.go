package human

import (
	"errors"
	"math"
	"strconv"
	"strings"
)

// A Size is a number of bytes that a flag can spell as 100, 4KiB or 4k.
type Size int64

var sizeUnits = []struct {
	name  string
	bytes Size
}{{"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}, {"B", 1}}

// Set parses text. Every unit is a power of 1,024, however it is spelled.
func (s *Size) Set(text string) error {
	text = strings.ToLower(text)
	digits := strings.TrimRight(text, "kmgib ")
	suffix := strings.TrimSpace(text[len(digits):])
	n, err := strconv.ParseInt(digits, 10, 64)
	for _, unit := range sizeUnits {
		name := strings.ToLower(unit.name)
		letter := strings.TrimRight(name, "ib")
		spelled := suffix == name || suffix == letter || suffix == letter+"b"
		if err == nil && spelled && n >= 0 && Size(n) <= math.MaxInt64/unit.bytes {
			*s = Size(n) * unit.bytes
			return nil
		}
	}
	return errors.New("want a size such as 100, 4KiB or 256MiB")
}

// String formats s in the largest unit that divides it exactly.
func (s Size) String() string {
	for _, unit := range sizeUnits {
		if s != 0 && s%unit.bytes == 0 {
			return strconv.FormatInt(int64(s/unit.bytes), 10) + " " + unit.name
		}
	}
	return "0 B"
}

// Type names the flag's argument in help text.
func (Size) Type() string { return "size" }
