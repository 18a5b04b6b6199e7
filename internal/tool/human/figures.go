package human

import (
	"strconv"
	"time"
)

// Count formats n, which must not be negative, with commas between the thousands.
func Count(n int64) string {
	digits := strconv.FormatInt(n, 10)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Duration formats d to three significant digits.
func Duration(d time.Duration) string { return scaled(float64(d), 1000, " ns", " µs", " ms", " s") }

// Number formats x to three significant digits, or as a whole number if it is 100 or
// more.
func Number(x float64) string {
	switch {
	case x >= 1<<63: // It would overflow an int64.
		return strconv.FormatFloat(x, 'g', 3, 64)
	case x >= 99.95:
		return Count(int64(x + 0.5))
	case x >= 9.995:
		return strconv.FormatFloat(x, 'f', 1, 64)
	}
	return strconv.FormatFloat(x, 'f', 2, 64)
}

// Bytes formats a size to three significant digits.
func Bytes(bytes int64) string {
	return scaled(float64(bytes), 1024, " B", " KiB", " MiB", " GiB", " TiB")
}

// scaled formats x in the smallest unit that keeps it below 1,000. Each unit is step
// times the one before, and the first is shown without a fraction.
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

// Plural formats a count and a noun, to which it adds an s unless n is 1.
func Plural(n int64, thing string) string {
	if n != 1 {
		thing += "s"
	}
	return Count(n) + " " + thing
}
