package offheap

import (
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// SystemBytes returns the memory that the process may use, page cache included.
func SystemBytes() int64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return unknownSystemBytes
	}
	limit := int64(info.Totalram) * int64(info.Unit)
	lower := func(file string) {
		text, _ := os.ReadFile(file)
		if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
			limit = min(limit, n)
		}
	}
	lower("/sys/fs/cgroup/memory/memory.limit_in_bytes")
	groups, _ := os.ReadFile("/proc/self/cgroup")
	_, group, _ := strings.Cut(string(groups), "0::")
	for group = path.Join("/", strings.TrimSpace(group)); ; group = path.Dir(group) {
		if lower(path.Join("/sys/fs/cgroup", group, "memory.max")); group == "/" {
			return limit
		}
	}
}
