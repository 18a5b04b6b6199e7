package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
)

// storeStats has the parts of lsm.Stats that mean something for a store that has just
// been opened.
type storeStats struct {
	EstimatedKeys  int64        `json:"estimated_keys"`
	DiskBytes      int64        `json:"disk_bytes"`
	GarbageBytes   int64        `json:"garbage_bytes"`
	ValueFiles     int          `json:"value_files"`
	ValueFileBytes int64        `json:"value_file_bytes"`
	Levels         []levelStats `json:"levels"`
}

type levelStats struct {
	Tables  int   `json:"tables"`
	Bytes   int64 `json:"bytes"`
	Entries int64 `json:"entries"`
}

func (s *session) statsCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{Use: "stats", Short: "Print the store's size and shape", Example: "  varve stats\n  varve stats --json | jq .disk_bytes"}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON object")
	return command(cmd, 0, func(context.Context, []string) error {
		db, err := s.open(read)
		if err != nil {
			return err
		}
		estimate, err := db.Estimate(lsm.Prefix(s.prefix))
		if err != nil {
			return err
		}
		stats := db.Stats()
		f := storeStats{
			EstimatedKeys:  estimate.Keys,
			DiskBytes:      stats.DiskBytes,
			GarbageBytes:   stats.GarbageBytes,
			ValueFiles:     stats.ValueFiles,
			ValueFileBytes: stats.ValueFileBytes,
		}
		for _, l := range stats.Levels {
			f.Levels = append(f.Levels, levelStats{Tables: l.Tables, Bytes: l.Bytes, Entries: l.Entries})
		}
		if asJSON {
			return json.NewEncoder(s.stdout).Encode(f)
		}
		_, err = io.WriteString(s.stdout, f.text())
		return err
	})
}

func (f storeStats) text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "keys     about %s\n", human.Count(f.EstimatedKeys))
	fmt.Fprintf(&b, "disk     %s\n", human.Bytes(f.DiskBytes))
	fmt.Fprintf(&b, "garbage  about %s\n", human.Bytes(f.GarbageBytes))
	for i, l := range f.Levels {
		if l.Tables > 0 {
			fmt.Fprintf(&b, "level %d  %s in %s\n", i, human.Bytes(l.Bytes), human.Plural(int64(l.Tables), "table"))
		}
	}
	if f.ValueFiles > 0 {
		fmt.Fprintf(&b, "values   %s in %s\n", human.Bytes(f.ValueFileBytes), human.Plural(int64(f.ValueFiles), "file"))
	}
	return b.String()
}
