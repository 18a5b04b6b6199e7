package offheap

import (
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// systemFiles is where /proc and /sys are read. Tests give the functions a tree of
// their own.
var systemFiles = os.DirFS("/")

// ReadSystem returns the bounds as they are now.
func ReadSystem() System {
	s := System{PhysicalBytes: Unlimited, ContainerBytes: Unlimited, SpareAddressBytes: spareAddressBytes()}
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		s.PhysicalBytes = int64(info.Totalram) * int64(info.Unit)
	}
	if limit := containerBytes(systemFiles); limit < s.PhysicalBytes {
		s.ContainerBytes = limit
	}
	return s
}

// spareAddressBytes returns how much more the process may map under ulimit -v and -d.
// It compares each limit with the field of /proc/self/statm that counts against it.
func spareAddressBytes() int64 {
	const sizeField, dataField = 0, 5
	spare := int64(Unlimited)
	for resource, field := range map[int]int{unix.RLIMIT_AS: sizeField, unix.RLIMIT_DATA: dataField} {
		var limit unix.Rlimit
		if unix.Getrlimit(resource, &limit) != nil || limit.Cur >= Unlimited {
			continue
		}
		// Without /proc, the Go runtime is taken to have half.
		used := int64(limit.Cur / 2)
		if fields := strings.Fields(readText(systemFiles, "/proc/self/statm")); len(fields) > field {
			pages, _ := strconv.ParseInt(fields[field], 10, 64)
			used = pages * int64(os.Getpagesize())
		}
		spare = min(spare, max(int64(limit.Cur)-used, 0))
	}
	return spare
}

// containerBytes returns the lowest memory limit of the process's control groups
// and of their ancestors, in both versions of the interface.
func containerBytes(root fs.FS) int64 {
	limit := int64(Unlimited)
	lower := func(text string) {
		// A missing file, or the word "max", does not parse, and sets no limit.
		if n, err := strconv.ParseInt(strings.TrimSpace(text), 10, 64); err == nil {
			limit = min(limit, n)
		}
	}
	for _, m := range cgroupMounts(root) {
		for group := m.ownGroup(root); ; group = path.Dir(group) {
			dir := path.Join(m.dir, group)
			if m.v2 {
				lower(readText(root, dir+"/memory.max"))
				lower(readText(root, dir+"/memory.high")) // Above it, the process is throttled.
			} else {
				lower(readText(root, dir+"/memory.limit_in_bytes"))
				// This one includes ancestors that the mount does not show.
				_, rest, _ := strings.Cut(readText(root, dir+"/memory.stat"), "hierarchical_memory_limit ")
				line, _, _ := strings.Cut(rest, "\n")
				lower(line)
			}
			if group == "/" {
				break
			}
		}
	}
	return limit
}

// A cgroupMount is a place where control groups that may limit memory are shown.
type cgroupMount struct {
	dir string
	top string // the group that dir stands for
	v2  bool
}

// cgroupMounts returns the mounts that /proc/self/mountinfo lists or, if it lists none,
// the usual ones.
func cgroupMounts(root fs.FS) (mounts []cgroupMount) {
	unescape := strings.NewReplacer(`\040`, " ", `\134`, `\`).Replace
	for line := range strings.Lines(readText(root, "/proc/self/mountinfo")) {
		// A line reads: id parent device top dir options... - type source options.
		before, after, _ := strings.Cut(line, " - ")
		mount, system := strings.Fields(before), strings.Fields(after)
		if len(mount) < 5 || len(system) < 3 {
			continue
		}
		v2 := system[0] == "cgroup2"
		if v2 || system[0] == "cgroup" && listsMemory(system[2]) {
			mounts = append(mounts, cgroupMount{dir: unescape(mount[4]), top: unescape(mount[3]), v2: v2})
		}
	}
	if len(mounts) == 0 {
		return []cgroupMount{{dir: "/sys/fs/cgroup", top: "/", v2: true}, {dir: "/sys/fs/cgroup/memory", top: "/"}}
	}
	return mounts
}

// ownGroup returns the path of the process's group, from m.dir. It is "/" if the
// mount does not show that group.
func (m cgroupMount) ownGroup(root fs.FS) string {
	for line := range strings.Lines(readText(root, "/proc/self/cgroup")) {
		// A line reads id:controllers:group. In version 2 the controllers are empty.
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(fields) < 3 || m.v2 && fields[1] != "" || !m.v2 && !listsMemory(fields[1]) {
			continue
		}
		if group, ok := strings.CutPrefix(fields[2]+"/", strings.TrimSuffix(m.top, "/")+"/"); ok {
			return path.Join("/", group)
		}
	}
	return "/"
}

// listsMemory reports whether a comma-separated list names the memory controller.
func listsMemory(list string) bool { return slices.Contains(strings.Split(list, ","), "memory") }

// readText returns the file at an absolute path, or nothing if it cannot be read.
func readText(root fs.FS, name string) string {
	text, _ := fs.ReadFile(root, strings.TrimPrefix(path.Clean(name), "/"))
	return string(text)
}
