package offheap

import (
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
)

func filesOf(texts map[string]string) fstest.MapFS {
	files := fstest.MapFS{}
	for name, text := range texts {
		files[name] = &fstest.MapFile{Data: []byte(text + "\n")}
	}
	return files
}

func TestTheLowestLimitOfAnyControlGroupIsFound(t *testing.T) {
	const (
		mounts, groups = "proc/self/mountinfo", "proc/self/cgroup"
		v2             = "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw"
		v1             = "40 36 0:36 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory"
		noV1Limit      = "9223372036854771712"
	)
	for name, files := range map[string]map[string]string{
		"v2, in a namespace": {mounts: v2, groups: "0::/", "sys/fs/cgroup/memory.max": "1000"},
		"v2, memory.high": {
			mounts: v2, groups: "0::/a", "sys/fs/cgroup/a/memory.max": "2000", "sys/fs/cgroup/a/memory.high": "1000",
		},
		"v2, on a parent": {
			mounts: v2, groups: "0::/a/b", "sys/fs/cgroup/a/b/memory.max": "max", "sys/fs/cgroup/a/memory.max": "1000",
			"sys/fs/cgroup/other/memory.max": "5",
		},
		"v2, with no list of mounts": {groups: "0::/a", "sys/fs/cgroup/a/memory.max": "1000"},
		"v1, nested": {
			mounts: v1, groups: "5:cpu:/other\n4:memory:/a/b\n0::/",
			"sys/fs/cgroup/memory/memory.limit_in_bytes":       noV1Limit,
			"sys/fs/cgroup/memory/a/memory.limit_in_bytes":     "1000",
			"sys/fs/cgroup/memory/a/b/memory.limit_in_bytes":   "2000",
			"sys/fs/cgroup/memory/other/memory.limit_in_bytes": "5",
		},
		"v1, with a part mounted elsewhere": {
			mounts: `40 36 0:36 /docker/x /my\040groups rw - cgroup cgroup rw,cpu,memory`, groups: "4:cpu,memory:/docker/x/a",
			"my groups/a/memory.limit_in_bytes": "1000",
		},
		"v1, on a parent that is not shown": {
			mounts: "40 36 0:36 /pod/x /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory", groups: "4:memory:/pod/x",
			"sys/fs/cgroup/memory/memory.limit_in_bytes": noV1Limit,
			"sys/fs/cgroup/memory/memory.stat":           "rss 1\nhierarchical_memory_limit 1000\ntotal_rss 1",
		},
	} {
		require.EqualValues(t, 1000, containerBytes(filesOf(files)), name)
	}
	require.Equal(t, int64(Unlimited), containerBytes(filesOf(nil)))
}

func TestPagesAreNotCollapsedWhereHugePagesAreSetToNever(t *testing.T) {
	const all, ofSize = "sys/kernel/mm/transparent_hugepage/enabled", "sys/kernel/mm/transparent_hugepage/hugepages-2048kB/enabled"
	for _, c := range []struct {
		files map[string]string
		want  bool
	}{
		{nil, false},
		{map[string]string{all: "always madvise [never]"}, false},
		{map[string]string{all: "always [madvise] never"}, true},
		{map[string]string{all: "always madvise [never]", ofSize: "always [inherit] madvise never"}, false},
		{map[string]string{all: "[always] madvise never", ofSize: "always [inherit] madvise never"}, true},
		{map[string]string{all: "[always] madvise never", ofSize: "always inherit madvise [never]"}, false},
	} {
		require.Equal(t, c.want, hugePagesAllowed(filesOf(c.files)), "%v", c.files)
	}
}
