package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

// These are the edges of a plot, inside the view box of 360 by 190 that page.html gives
// it.
const plotLeft, plotRight, plotTop, plotBottom = 50, 342, 10, 166

// A plot is a line over two axes, in the coordinates of its view box.
type plot struct {
	Title, Class string
	XTicks       []tick
	YTicks       []tick
	Line         string // SVG points
}

type tick struct {
	At    float64
	Label string
}

// An axis maps [low, high] onto [from, to].
type axis struct{ low, high, from, to float64 }

// place returns the coordinate of v, rounded to a tenth.
func (a axis) place(v float64) float64 {
	return math.Round(10*(a.from+(a.to-a.from)*(v-a.low)/(a.high-a.low))) / 10
}

func (a axis) ticks(step float64, label func(float64) string) []tick {
	var ticks []tick
	for i := 0.0; a.low+i*step <= a.high+step/1e6; i++ {
		ticks = append(ticks, tick{a.place(a.low + i*step), label(a.low + i*step)})
	}
	return ticks
}

// roundStep returns the smallest step of 1, 2 or 5 times a power of ten that covers span
// in five steps.
func roundStep(span float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(span/5)))
	for _, factor := range []float64{1, 2, 5} {
		if 5*factor*power >= span {
			return factor * power
		}
	}
	return 10 * power
}

// tickLabel writes x, a round number, in the largest of units that suits it.
func tickLabel(x float64, units ...string) string {
	if x == 0 {
		return "0"
	}
	i := 0
	for ; x >= 999.5 && i < len(units)-1; i++ {
		x /= 1000
	}
	return strconv.FormatFloat(x, 'g', 6, 64) + units[i]
}

func timeLabel(nanoseconds float64) string { return tickLabel(nanoseconds, " ns", " µs", " ms", " s") }

func throughputPlot(r *workload.Result) plot {
	peak := 1.0
	for _, s := range r.Timeline {
		peak = max(peak, s.OpsPerSecond)
	}
	step := roundStep(peak)
	x := axis{0, max(r.Seconds, 1e-6), plotLeft, plotRight}
	y := axis{0, math.Ceil(peak/step) * step, plotBottom, plotTop}
	var line strings.Builder
	start := 0.0
	// The line is drawn as steps, since each sample is the mean over its interval.
	for _, s := range r.Timeline {
		fmt.Fprintf(&line, "%g,%g %g,%[2]g ", x.place(start), y.place(s.OpsPerSecond), x.place(s.Seconds))
		start = s.Seconds
	}
	return plot{
		Title: "Operations a second, over time", Class: "throughput", Line: line.String(),
		XTicks: x.ticks(roundStep(x.high), func(s float64) string { return timeLabel(s * 1e9) }),
		YTicks: y.ticks(step, func(v float64) string { return tickLabel(v, "", "k", "M", "G") }),
	}
}

// latencyPlot gives each further nine of the percentile the same width, and
// each power of ten of the time the same height. The maximum has the last place.
func latencyPlot(l workload.Latency) plot {
	nines := func(percent float64) float64 { return -math.Log10(1 - percent/100) }
	decades := func(d time.Duration) float64 { return math.Log10(float64(max(d, 1))) }
	fastest := l.Max
	last := 1.0
	if n := len(l.Curve); n > 0 {
		fastest = l.Curve[0].Time
		last = math.Ceil(nines(l.Curve[n-1].Percent) + 1e-6)
	}
	x := axis{0, last, plotLeft, plotRight}
	y := axis{math.Floor(decades(fastest)), math.Floor(decades(l.Max)) + 1, plotBottom, plotTop}
	var line strings.Builder
	for _, p := range l.Curve {
		fmt.Fprintf(&line, "%g,%g ", x.place(nines(p.Percent)), y.place(decades(p.Time)))
	}
	fmt.Fprintf(&line, "%g,%g", x.place(last), y.place(decades(l.Max)))

	p := plot{Title: "Latency by percentile", Class: "latency", Line: line.String()}
	if l.Per != "" {
		p.Title += ", per " + l.Per
	}
	p.YTicks = y.ticks(1, func(v float64) string { return timeLabel(math.Pow(10, v)) })
	p.XTicks = x.ticks(1, func(v float64) string {
		switch {
		case v == last:
			return "max"
		case v > 4 && last > 6 && math.Mod(last-v, 2) == 1: // Every other label is left out, or the long ones would overlap.
			return ""
		}
		return strconv.FormatFloat(100-100*math.Pow(10, -v), 'f', max(int(v)-2, 0), 64)
	})
	return p
}

// A levelBar draws one level of the LSM tree, with a length in proportion to its size.
type levelBar struct {
	Level    int
	Y, Width float64
	Label    string
}

func levelBars(levels []workload.Level) []levelBar {
	const longest = 190 // This leaves room for the label.
	var largest int64 = 1
	for _, l := range levels {
		largest = max(largest, l.Bytes)
	}
	rows := axis{0, float64(max(len(levels), 7)), plotTop, plotBottom + 16}
	bars := make([]levelBar, len(levels))
	for i, l := range levels {
		bars[i] = levelBar{Level: i, Y: rows.place(float64(i))}
		if l.Tables == 0 {
			continue
		}
		bars[i].Width = max(math.Round(longest*float64(l.Bytes)/float64(largest)), 2)
		bars[i].Label = human.Bytes(l.Bytes) + ", " + human.Plural(int64(l.Tables), "table")
	}
	return bars
}
