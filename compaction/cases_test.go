package compaction

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/kv"
	"github.com/varve/varve/manifest"
)

// Each file in testdata gives a policy and some tables, then "----", then the job that must
// be picked. Its comment works out why. There is deliberately no flag to rewrite the
// results: when a rule changes, the reasoning has to change with it.
//
//	policy SETTING...        memtable=, table=, valuefile= and job= are the sizes in Policy;
//	                         mood=busy|idle|cramped; snapshot=SEQ; now=TIME
//	request START..END       calls PickRange in place of Pick
//	running 1 2 with 7 to L6 a job that is under way, with its Upper and its Lower; either may be empty
//	L5 7 a..f SETTING...     table 7, in level 5, with the keys from a to f
//
// Tables are numbered from 1, and those of level 0 are listed oldest first. They take:
//
//	size=BYTES               1000 by default; the table has as many entries
//	old=N                    how many entries are old versions
//	hides=BYTES              of older tables
//	maxseq=SEQ               100 by default
//	expires=TIME:BYTES
//	values=FILE:SIZE:LIVE    a value file that it points into; FILE may be FIRST-LAST
func TestEachCaseInTestdataGetsItsJob(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join("testdata", "*.txt"))
	require.NoError(t, err)
	require.NotEmpty(t, paths)
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) {
			text, err := os.ReadFile(path)
			require.NoError(t, err)
			input, want, found := strings.Cut(string(text), "\n----")
			require.True(t, found, "the case has no result")
			require.Equal(t, strings.TrimSpace(want), formatJob(pickFor(t, input)))
		})
	}
}

func pickFor(t *testing.T, input string) *Job {
	var policy Policy
	var request *Request
	var tables []sketch
	var running [][]string
	for line := range strings.Lines(input) {
		words := strings.Fields(line)
		switch {
		case len(words) == 0 || words[0] == "#":
		case words[0] == "policy":
			policy = parsePolicy(t, words[1:])
		case words[0] == "request":
			start, end, _ := strings.Cut(words[1], "..")
			request = &Request{Start: []byte(start), End: []byte(end), Seq: kv.MaxSeq}
		case words[0] == "running":
			running = append(running, words[1:])
		default:
			require.Equal(t, strconv.Itoa(len(tables)+1), words[1], "tables are numbered in order")
			tables = append(tables, parseTable(t, words))
		}
	}
	v := version(t, tables...)
	for _, words := range running {
		policy.Running = append(policy.Running, parseJob(t, v, words))
	}
	if request != nil {
		return PickRange(v, policy, *request)
	}
	return Pick(v, policy)
}

func parseJob(t *testing.T, v *manifest.Version, words []string) *Job {
	tablesOf := func(numbers []string) (tables []*manifest.Table) {
		for _, table := range v.Tables {
			if slices.Contains(numbers, strconv.FormatUint(table.Number, 10)) {
				tables = append(tables, table)
			}
		}
		require.Len(t, tables, len(numbers))
		return tables
	}
	with, to := slices.Index(words, "with"), slices.Index(words, "to")
	level := parseInt(t, strings.TrimPrefix(words[to+1], "L"))
	return &Job{Upper: tablesOf(words[:with]), Lower: tablesOf(words[with+1 : to]), To: int(level)}
}

func parsePolicy(t *testing.T, settings []string) Policy {
	p := Policy{OldestSeq: kv.MaxSeq}
	for _, setting := range settings {
		switch name, value, _ := strings.Cut(setting, "="); name {
		case "memtable":
			p.MemtableBytes = parseInt(t, value)
		case "table":
			p.TableBytes = parseInt(t, value)
		case "valuefile":
			p.ValueFileBytes = parseInt(t, value)
		case "job":
			p.JobBytes = parseInt(t, value)
		case "now":
			p.Now = parseInt(t, value)
		case "snapshot":
			p.OldestSeq = uint64(parseInt(t, value))
		case "mood":
			moods := map[string]Mood{"busy": Busy, "idle": Idle, "cramped": Cramped}
			require.Contains(t, moods, value)
			p.Mood = moods[value]
		default:
			t.Fatalf("a policy has no setting %q", name)
		}
	}
	return p
}

func parseTable(t *testing.T, words []string) sketch {
	s := sketch{level: int(parseInt(t, strings.TrimPrefix(words[0], "L")))}
	s.from, s.to, _ = strings.Cut(words[2], "..")
	for _, setting := range words[3:] {
		name, value, _ := strings.Cut(setting, "=")
		parts := strings.Split(value, ":")
		switch name {
		case "size":
			s.size = parseInt(t, value)
		case "old":
			s.repeats = parseInt(t, value)
		case "hides":
			s.hidden = parseInt(t, value)
		case "maxseq":
			s.maxSeq = uint64(parseInt(t, value))
		case "expires":
			s.expiring = append(s.expiring, manifest.Expiry{At: parseInt(t, parts[0]), Bytes: parseInt(t, parts[1])})
		case "values":
			files := strings.Split(parts[0], "-")
			for n := parseInt(t, files[0]); n <= parseInt(t, files[len(files)-1]); n++ {
				file := manifest.File{Number: uint64(n), ID: uint64(n), Size: parseInt(t, parts[1])}
				s.values = append(s.values, manifest.ValueFile{File: file, LiveBytes: parseInt(t, parts[2])})
			}
		default:
			t.Fatalf("a table has no setting %q", name)
		}
	}
	return s
}

func parseInt(t *testing.T, text string) int64 {
	n, err := strconv.ParseInt(text, 10, 64)
	require.NoError(t, err)
	return n
}

// formatJob shows every field of a job.
func formatJob(job *Job) (text string) {
	if job == nil {
		return "nothing"
	}
	list := func(numbers []uint64) string { return strings.Trim(fmt.Sprint(numbers), "[]") }
	upper, lower := list(numbers(job.Upper)), list(numbers(job.Lower))
	switch {
	case job.Move && lower == "":
		text = fmt.Sprintf("move %s to L%d", upper, job.To)
	case job.Move:
		text = fmt.Sprintf("move %s onto %s in L%d", upper, lower, job.To)
	case upper == "":
		text = fmt.Sprintf("rewrite %s in L%d", lower, job.To)
	case lower == "":
		text = fmt.Sprintf("merge %s into L%d", upper, job.To)
	default:
		text = fmt.Sprintf("merge %s with %s into L%d", upper, lower, job.To)
	}
	if job.End != nil {
		text += fmt.Sprintf(", before %q", job.End)
	}
	if job.Join {
		text += ", as one table"
	}
	if len(job.Evacuate) > 0 {
		text += ", evacuating " + list(slices.Sorted(maps.Keys(job.Evacuate)))
	}
	return text
}
