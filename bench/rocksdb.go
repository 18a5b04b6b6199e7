package main

import (
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"strings"

	"github.com/varve/varve/internal/loadgen/workload"
)

// rocksDB is run through its own db_bench, which makes its own keys and values
// and checks no answer, so it is a reference and not a peer.
const rocksDB = "rocksdb"

// rocksBenchmarks maps our workloads to their equivalents in db_bench.
var rocksBenchmarks = map[string]string{
	"fillseq": "fillseq", "fillrandom": "filluniquerandom", "readrandom": "readrandom", "readmissing": "readmissing",
	"scan50": "seekrandom", "scanall": "readseq", "readreverse": "readreverse",
}

func rocksInstalled() bool {
	_, err := exec.LookPath("db_bench")
	return err == nil
}

// runRocksDB runs db_bench once for each workload that has an equivalent. It skips reads
// that follow no fill, and its results hold only the speed.
func runRocksDB(ctx context.Context, cfg workload.Config) (results []workload.Result, err error) {
	scratch, err := workload.NewScratch(cfg.Dir)
	if err != nil {
		return nil, err
	}
	defer func() { err = cmp.Or(err, scratch.Remove()) }()
	memtable, cache := splitMemory(int64(cfg.Memory))
	for _, name := range cfg.Workloads {
		benchmark := rocksBenchmarks[name]
		fill := strings.HasPrefix(name, "fill")
		if benchmark == "" || !fill && len(results) == 0 {
			continue
		}
		args := strings.Fields(fmt.Sprintf("--num=%d --value_size=%d --compression_ratio=%g --write_buffer_size=%d --cache_size=%d "+
			"--key_size=16 --bloom_bits=10 --compression_type=snappy --seek_nexts=49 --progress_reports=false",
			cfg.Keys, int64(cfg.ValueSize), cfg.CompressRatio, memtable, cache))
		args = append(args, "--db="+scratch.Path)
		if fill {
			args = append(args, "--benchmarks="+benchmark+",waitforcompaction")
		} else {
			args = append(args, "--benchmarks="+benchmark, "--use_existing_db")
		}
		isFullScan := name == "scanall" || name == "readreverse"
		if !fill && !isFullScan {
			args = append(args, "--threads=2", fmt.Sprint("--duration=", max(int(cfg.Limit.Seconds()), 1)))
		}
		out, err := exec.CommandContext(ctx, "db_bench", args...).CombinedOutput()
		if err != nil {
			return nil, fmt.Errorf("db_bench: %w: %s", err, out[max(len(out)-300, 0):])
		}
		r := workload.Result{Name: name}
		var micros float64
		_, line, _ := strings.Cut(string(out), "\n"+benchmark+" ")
		if _, err := fmt.Sscanf(strings.TrimSpace(line), ": %f micros/op %f ops/sec", &micros, &r.OpsPerSecond); err != nil {
			return nil, fmt.Errorf("db_bench printed no result for %s", benchmark)
		}
		results = append(results, r)
	}
	return results, nil
}
