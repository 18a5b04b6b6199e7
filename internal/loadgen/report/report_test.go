package report

import (
	"encoding/json"
	"encoding/xml"
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/loadgen/workload"
)

func example() *Report {
	r := New(workload.DefaultConfig())
	r.Started = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	r.Results = []workload.Result{{
		Name: "fillbatch", Threads: 1, Ops: 2_000_000, Seconds: 2, OpsPerSecond: 1e6, MBPerSecond: 116,
		Latency: workload.Latency{
			Per: "batch of 1000", P50: 450, P99: 1500, P999: 25_400, Max: 3 * time.Second,
			Curve: []workload.Percentile{{Percent: 50, Time: 450}, {Percent: 99, Time: 1500}},
		},
		Timeline: []workload.Sample{{Seconds: 1, OpsPerSecond: 1.5e6}, {Seconds: 2, OpsPerSecond: 0.5e6}},
		PutBytes: 100, WrittenBytes: 215, WrittenBy: "kernel", DataBytes: 8 << 20, DiskBytes: 5 << 20, MemoryBytes: 1 << 30,
		Levels: []workload.Level{{Tables: 1, Bytes: 2048}, {}, {Tables: 3, Bytes: 4 << 20}},
	}, {Name: "idle"}}
	return r
}

func render(t *testing.T, write func(io.Writer) error) string {
	var b strings.Builder
	require.NoError(t, write(&b))
	return b.String()
}

func TestTheTableAlignsEveryFigure(t *testing.T) {
	assert.Contains(t, render(t, example().WriteTable), `
workload     threads        ops      ops/s  MB/s     p50      p99    p99.9     max
fillbatch *        1  2,000,000  1,000,000   116  450 ns  1.50 µs  25.4 µs  3.00 s
idle               0          0       0.00  0.00    0 ns     0 ns     0 ns    0 ns
* Timed in groups: fillbatch per batch of 1000.

workload   written/put      disk  disk/data    memory  levels (tables, size)
fillbatch         2.15  5.00 MiB       0.62  1.00 GiB  L0: 1, 2.00 KiB; L2: 3, 4.00 MiB
idle                 -       0 B          -       0 B  -
`)
}

func TestJSONLosesNothing(t *testing.T) {
	var got Report
	require.NoError(t, json.Unmarshal([]byte(render(t, example().WriteJSON)), &got))
	assert.Equal(t, example(), &got)
}

func TestThePageHasThreeSoundChartsAWorkloadAndFetchesNothing(t *testing.T) {
	page := render(t, example().WriteHTML)
	charts := regexp.MustCompile(`(?s)<svg.*?</svg>`).FindAllString(page, -1)
	assert.Len(t, charts, 6)
	for _, chart := range charts {
		require.NoError(t, xml.Unmarshal([]byte(chart), new(struct{})))
		assert.NotRegexp(t, `NaN|Inf|Zgotmpl`, chart)
	}
	assert.Contains(t, page, `points="50,10 196,10 196,114 342,114 "`, "1.5M for half the time, then 0.5M")
	assert.NotRegexp(t, `<script|src=|url\(|href="[^#]`, page)
}

func TestFileNamesAndErrorsStayText(t *testing.T) {
	r := example()
	r.Config.Files, r.Error = "<b>é\x1b[2J\n\u202e\xff", "<i>\x07"
	assert.Contains(t, render(t, r.WriteTable), `<b>é\x1b[2J\n\u202e\xff`)
	page := render(t, r.WriteHTML)
	assert.Contains(t, page, `&lt;b&gt;é\x1b[2J\n\u202e\xff`)
	assert.Contains(t, page, `&lt;i&gt;\a`)
}
