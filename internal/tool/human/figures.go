package human

import (
	"strconv"
	"time"
)

// Count writes n, which is not negative, with commas.
func Count(n int64) string {
	digits := strconv.FormatInt(n, 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Duration writes d to three figures.
func Duration(d time.Duration) string { return scaled(float64(d), 1000, " ns", " µs", " ms", " s") }

// Number writes x to three figures, or as a whole number if it has more.
func Number(x float64) string {
	switch {
	case x >= 1<<63: // which has no int64
		return strconv.FormatFloat(x, 'g', 3, 64)
	case x >= 99.95:
		return Count(int64(x + 0.5))
	case x >= 9.995:
		return strconv.FormatFloat(x, 'f', 1, 64)
	}
	return strconv.FormatFloat(x, 'f', 2, 64)
}

// Bytes writes a size to three figures.
func Bytes(bytes int64) string {
	return scaled(float64(bytes), 1024, " B", " KiB", " MiB", " GiB", " TiB")
}

// scaled writes x in the largest of units that suits it. The first is indivisible.
func scaled(x, step float64, units ...string) string {
	i := 0
	for ; x >= 999.5 && i < len(units)-1; i++ {
		x /= step
	}
	if i == 0 {
		return Count(int64(x)) + units[0]
	}
	return Number(x) + units[i]
}

// Plural writes a count of things, whose plural takes an s.
func Plural(n int64, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return Count(n) + " " + thing
}
