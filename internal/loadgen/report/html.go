package report

import (
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"time"

	"github.com/varve/varve/internal/tool/human"
)

//go:embed page.html
var pageSource string

var pageTemplate = template.Must(template.New("page").Parse(pageSource))

type page struct {
	Started, Error       string
	Setup                []string
	Speed, Space         table
	SpeedNote, SpaceNote string
	Cards                []card
}

// A card shows one workload.
type card struct {
	Name, About, Rate, Extent string
	Plots                     []plot
	Levels                    []levelBar
}

// WriteHTML writes one page, with no script, that needs no other file.
func (r *Report) WriteHTML(w io.Writer) error {
	p := page{
		Started: r.Started.Format("2 January 2006, 15:04 MST"), Error: human.Printable(r.Error), Setup: r.Setup(),
		Speed: r.speedTable(), SpeedNote: r.speedNote(), Space: r.spaceTable(), SpaceNote: r.spaceNote(),
	}
	for _, x := range r.Results {
		p.Cards = append(p.Cards, card{
			Name: x.Name, About: x.About, Rate: human.Number(x.OpsPerSecond),
			Extent: fmt.Sprintf("%s in %s", human.Count(x.Ops), human.Duration(time.Duration(x.Seconds*1e9))),
			Plots:  []plot{throughputPlot(&x), latencyPlot(x.Latency)}, Levels: levelBars(x.Levels),
		})
	}
	return pageTemplate.Execute(w, p)
}
