package server

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/varve/varve/internal/tool/human"
)

// meters holds the metrics of connections. The commands.Service counts the commands.
type meters struct {
	accepted, rejected, foreign atomic.Int64
	latency                     prometheus.Histogram
}

func newMeters() meters {
	return meters{latency: prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "varve_request_seconds", Help: "Time that the store took over a command, or over a stretch of a pipeline.",
		Buckets: prometheus.ExponentialBuckets(10e-6, 4, 11),
	})}
}

// ObserveLatency records how long the backend took to answer a part of a pipeline.
func (s *Server) ObserveLatency(d time.Duration) { s.meters.latency.Observe(d.Seconds()) }

// Monitor returns the handler of /metrics and /healthz.
func (s *Server) Monitor() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		s.meters.latency, prometheus.CollectorFunc(s.collect),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if problem := s.cfg.Backend.Status().Problem; problem != nil {
			http.Error(w, human.Printable(problem.Error()), http.StatusServiceUnavailable)
		} else {
			_, _ = fmt.Fprintln(w, "ok") // An error means that the client has gone.
		}
	})
	return mux
}

// collect reads every metric at the time of a scrape. A metric has at most one label,
// which is given as a name and a value.
func (s *Server) collect(out chan<- prometheus.Metric) {
	emit := func(kind prometheus.ValueType, name, help string, value float64, label ...string) {
		labels := prometheus.Labels{}
		if len(label) > 0 {
			labels[label[0]] = label[1]
		}
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("varve_"+name, help, nil, labels), kind, value)
	}
	count := func(name, help string, n int64, label ...string) {
		emit(prometheus.CounterValue, name+"_total", help, float64(n), label...)
	}
	gauge := func(name, help string, n int64, label ...string) {
		emit(prometheus.GaugeValue, name, help, float64(n), label...)
	}
	m := &s.meters
	status := s.cfg.Backend.Status()
	for name, n := range s.service.Received() {
		count("commands", "Commands received.", n, "command", name)
	}
	gauge("connections", "Open connections.", s.Connections().Open)
	count("connections_accepted", "Connections accepted.", m.accepted.Load())
	count("connections_rejected", "Connections refused for being too many.", m.rejected.Load())
	count("connections_foreign", "Connections dropped for speaking HTTP or TLS.", m.foreign.Load())
	count("wrong_passwords", "Failed attempts to authenticate.", s.service.WrongPasswords())
	count("failed_commits", "Groups of writes that the store did not take, as on a full disk.", status.FailedCommits)
	gauge("healthy", "1 if /healthz says ok.", oneIf(status.Problem == nil))

	st := &status.Store
	gauge("disk_bytes", "Size of the store.", st.DiskBytes)
	gauge("garbage_bytes", "Disk space that compaction could free.", st.GarbageBytes)
	gauge("memory_bytes", "Memtables, cache and indexes.", st.MemtableBytes+st.CacheBytes+st.IndexBytes)
	for by, n := range map[string]int64{"log": st.LogBytes, "flush": st.FlushBytes, "compaction": st.CompactionBytes} {
		count("written_bytes", "Bytes written to disk.", n, "by", by)
	}
	count("cache_hits", "Blocks found in the cache.", st.CacheHits)
	count("cache_misses", "Blocks read from files.", st.CacheMisses)
	emit(prometheus.CounterValue, "stall_seconds_total", "Time that writers waited for background work.", st.StallTime.Seconds())

	if c := status.Cluster; c != nil {
		for _, role := range []string{"leader", "follower", "candidate"} {
			gauge("raft_role", "1 for this member's role.", oneIf(c.Role == role), "role", role)
		}
		gauge("raft_term", "The current term.", int64(c.Term))
		gauge("raft_applied_index", "The last entry applied.", int64(c.Applied))
		gauge("raft_lag_entries", "Committed entries that are not applied here.", int64(c.Lag))
	}
}

func oneIf(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
