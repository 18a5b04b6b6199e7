package workload

import (
	"bytes"
	"os"
	"runtime/metrics"
	"strconv"
)

// kernelWrittenBytes counts the pages of files that this process has dirtied,
// by a write or through a mapping. It stays at 0 off Linux, and does not count
// a file system that lives in memory.
func kernelWrittenBytes() int64 { return procField("/proc/self/io", "write_bytes:") }

func kernelReadBytes() int64 { return procField("/proc/self/io", "read_bytes:") }

// residentBytes returns the process's resident memory, not counting mapped files. On
// systems other than Linux it sees only what the Go runtime holds.
func residentBytes() int64 {
	if kib := procField("/proc/self/status", "RssAnon:"); kib > 0 {
		return kib << 10
	}
	s := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(s)
	return int64(s[0].Value.Uint64() - s[1].Value.Uint64())
}

// procField returns a number from a file under /proc, or 0 if there is no such file or
// field.
func procField(path, name string) int64 {
	text, _ := os.ReadFile(path)
	_, rest, _ := bytes.Cut(text, []byte("\n"+name))
	digits, _, _ := bytes.Cut(rest, []byte("\n"))
	n, _ := strconv.ParseInt(string(bytes.Trim(digits, " \tkB")), 10, 64)
	return n
}
