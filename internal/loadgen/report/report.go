// Package report presents the results of a run as a table, as JSON or as a web
// page.
package report

import (
	"encoding/json"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/varve/varve/internal/loadgen/workload"
	"github.com/varve/varve/internal/tool/human"
)

// A Report is a run's results, with what is needed to repeat it.
type Report struct {
	Started time.Time         `json:"started"`
	Machine Machine           `json:"machine"`
	Config  workload.Config   `json:"config"`
	Results []workload.Result `json:"results"`
	Error   string            `json:"error,omitempty"` // why the run stopped early
}

// A Machine is where a run took place.
type Machine struct {
	Go    string `json:"go"`
	OS    string `json:"os"`
	Arch  string `json:"arch"`
	Cores int    `json:"cores"` // that the process may use
}

// New starts the report of a run that begins now, on this machine.
func New(cfg workload.Config) *Report {
	return &Report{
		Started: time.Now().Truncate(time.Second),
		Machine: Machine{runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0)},
		Config:  cfg,
	}
}

// WriteJSON writes every figure, unrounded.
func (r *Report) WriteJSON(w io.Writer) error {
	e := json.NewEncoder(w)
	e.SetIndent("", "  ")
	return e.Encode(r)
}

// Setup describes the data, the engine's options and the machine, a line each.
func (r *Report) Setup() []string {
	c, m := r.Config, r.Machine
	data := fmt.Sprintf("%s keys (%s), values of %v that compress to %.0f%%",
		human.Count(c.Keys), c.KeyShape, c.ValueSize, 100*c.CompressRatio)
	if c.Files != "" {
		files := "the files under " + human.Printable(c.Files)
		if slices.ContainsFunc(c.Workloads, func(name string) bool { return !strings.HasPrefix(name, "files") }) {
			files = data + ", and " + files
		}
		data = files
	}
	data += fmt.Sprintf("; seed %d", c.Seed)
	if c.Distribution != "" {
		data += "; " + c.Distribution + " distribution"
	}
	if c.Rate > 0 {
		data += fmt.Sprintf("; %.10g operations a second, queueing included", c.Rate)
	}
	return []string{
		"Data: " + data,
		fmt.Sprintf("Engine: %v of memory, sync %s, compression %s", c.Memory, c.Sync, c.Compression),
		fmt.Sprintf("Machine: %s/%s, %d cores, %s", m.OS, m.Arch, m.Cores, m.Go),
	}
}
