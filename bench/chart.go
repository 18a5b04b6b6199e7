package main

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// chart returns an SVG that shows varve's lead in each row as a bar from 1x, on a
// logarithmic scale.
func (c *comparison) chart() string {
	const (
		left        = 230 // the position of 1x
		perDoubling = 52
		top         = 40
		rowHeight   = 20
		width       = 760
	)
	x := func(lead float64) float64 { return left + perDoubling*min(max(math.Log2(lead), -2), 9) }
	var b strings.Builder
	height := top + rowHeight*len(c.rows) + 28
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	b.WriteString(`<text x="12" y="22" font-size="14" font-weight="bold">varve's lead over the best LSM peer in each row</text>` + "\n")
	for lead := 0.5; lead <= 512; lead *= 2 {
		fmt.Fprintf(&b, `<path d="M%.0f %dV%d" stroke="#ddd"/><text x="%.0f" y="%d" text-anchor="middle" fill="#555">%gx</text>`+"\n",
			x(lead), top, height-24, x(lead), height-10, lead)
	}
	for i, r := range c.rows {
		lead := c.lead(r, c.peers())
		y := top + rowHeight*i
		colour := "#2a6f97"
		if lead < 1 {
			colour = "#c1440e"
		}
		fmt.Fprintf(&b, `<text x="12" y="%d">%s</text>`, y+14, html.EscapeString(r.name))
		if !math.IsNaN(lead) {
			fmt.Fprintf(&b, `<rect x="%.1f" y="%d" width="%.1f" height="14" fill="%s"/><text x="%.1f" y="%d">%s</text>`,
				min(x(lead), left), y+3, math.Abs(x(lead)-left), colour, max(x(lead), left)+5, y+14, times(lead))
		}
		b.WriteString("\n")
	}
	return b.String() + "</svg>\n"
}
