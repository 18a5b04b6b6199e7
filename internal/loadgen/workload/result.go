package workload

import (
	"math"
	"time"
)

// A Result is what one workload measured.
type Result struct {
	Name  string `json:"name"`
	About string `json:"about"`

	Threads      int     `json:"threads"`
	Ops          int64   `json:"ops"`
	Seconds      float64 `json:"seconds"`
	OpsPerSecond float64 `json:"ops_per_second"`
	MBPerSecond  float64 `json:"mb_per_second"` // millions of bytes of keys and values

	Latency  Latency  `json:"latency"`
	Timeline []Sample `json:"timeline"`

	PutBytes     int64  `json:"put_bytes"`                    // keys and values, and the keys of deletes
	WrittenBytes int64  `json:"written_bytes"`                // to disk, until the store had settled
	WrittenBy    string `json:"written_counted_by,omitempty"` // "kernel" or "engine"

	DiskReadBytes int64         `json:"disk_read_bytes"`   // as Linux counts them
	Open          time.Duration `json:"open_ns,omitempty"` // the time to reopen or recover the store afterwards

	DataBytes   int64   `json:"data_bytes"`   // live keys and values afterwards
	DiskBytes   int64   `json:"disk_bytes"`   // the store's files afterwards
	MemoryBytes int64   `json:"memory_bytes"` // the process's peak, less mapped files
	Levels      []Level `json:"levels"`
}

// WriteAmplification is the bytes written for each byte put, or 0 without puts.
func (r *Result) WriteAmplification() float64 { return quotient(r.WrittenBytes, r.PutBytes) }

// SpaceAmplification is the disk used for each byte of data, or 0 without data.
func (r *Result) SpaceAmplification() float64 { return quotient(r.DiskBytes, r.DataBytes) }

func quotient(a, b int64) float64 {
	if b == 0 {
		return 0
	}
	return float64(a) / float64(b)
}

// Latency is a distribution of times. Max is exact, and the rest are within 1%.
type Latency struct {
	Per   string        `json:"per,omitempty"` // what was timed, if not one operation
	P50   time.Duration `json:"p50_ns"`
	P99   time.Duration `json:"p99_ns"`
	P999  time.Duration `json:"p99_9_ns"`
	Max   time.Duration `json:"max_ns"`
	Curve []Percentile  `json:"curve"` // as far into the tail as there are timings
}

// A Percentile says that Percent of the timings took at most Time.
type Percentile struct {
	Percent float64       `json:"percent"`
	Time    time.Duration `json:"ns"`
}

// A Sample is the throughput from the sample before it until Seconds.
type Sample struct {
	Seconds      float64 `json:"seconds"`
	OpsPerSecond float64 `json:"ops_per_second"`
}

// summarize merges the workers' counts and histograms into a Result.
func (m *measurement) summarize(workers []*worker) Result {
	r := Result{Threads: len(workers), MemoryBytes: m.peakMemory}
	var elapsed, worst time.Duration
	var readBytes int64
	all := &workers[0].latency
	for i, w := range workers {
		r.Ops += w.ops
		r.PutBytes += w.putBytes
		readBytes += w.readBytes
		elapsed = max(elapsed, w.ended)
		worst = max(worst, w.worst)
		if i > 0 {
			all.Merge(&w.latency)
		}
	}
	r.Seconds = elapsed.Seconds()
	r.OpsPerSecond = perSecond(r.Ops, elapsed)
	r.MBPerSecond = perSecond(r.PutBytes+readBytes, elapsed) / 1e6
	r.Timeline = m.timeline.samples(mark{elapsed, r.Ops})

	at := func(percent float64) time.Duration {
		return min(time.Duration(all.ValueAtPercentile(percent)), worst)
	}
	r.Latency = Latency{Per: m.timedPer, P50: at(50), P99: at(99), P999: at(99.9), Max: worst}
	// The curve has eight points for each further nine (90%, 99%, 99.9%), for as far as
	// there are timings.
	for nines := 0.125; nines <= math.Log10(float64(max(all.TotalCount(), 2))); nines += 0.125 {
		percent := 100 - 100*math.Pow(10, -nines)
		r.Latency.Curve = append(r.Latency.Curve, Percentile{percent, at(percent)})
	}
	return r
}
