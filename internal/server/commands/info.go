package commands

import (
	"fmt"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/varve/varve/internal/tool/human"
)

// A field is a line of INFO.
type field struct{ name, value string }

func number[N int | int64 | uint64](name string, n N) field { return field{name, fmt.Sprint(n)} }

// sections are the sections of INFO, in order. One whose fields are nil is left out, and
// one whose fields are merely empty still has its heading.
var sections = []struct {
	name   string
	fields func(*Service, *Status) []field
}{
	{"Server", func(s *Service, _ *Status) []field {
		_, port, _ := net.SplitHostPort(s.server.Addr().String()) // An address with no port shows none.
		return []field{
			{"redis_version", redisVersion}, {"varve_version", s.cfg.Version}, {"redis_mode", "standalone"},
			{"os", runtime.GOOS + " " + runtime.GOARCH}, number("process_id", os.Getpid()), {"tcp_port", port},
			number("uptime_in_seconds", int64(time.Since(s.started).Seconds())),
		}
	}},
	{"Clients", func(s *Service, _ *Status) []field {
		return []field{number("connected_clients", s.server.Connections().Open), number("maxclients", s.cfg.Limits.Connections), {"blocked_clients", "0"}}
	}},
	{"Memory", func(s *Service, status *Status) []field {
		used := status.Store.MemtableBytes + status.Store.CacheBytes + status.Store.IndexBytes
		return []field{number("used_memory", used), number("maxmemory", s.cfg.MemoryBytes), {"maxmemory_policy", "noeviction"}}
	}},
	{"Persistence", func(_ *Service, status *Status) []field {
		health := "ok"
		if status.Problem != nil {
			health = human.Printable(status.Problem.Error())
		}
		return []field{
			{"loading", "0"}, {"aof_enabled", "1"}, {"health", health},
			number("disk_bytes", status.Store.DiskBytes), number("garbage_bytes", status.Store.GarbageBytes),
		}
	}},
	{"Stats", func(s *Service, _ *Status) []field {
		var commands int64
		for _, n := range s.Received() {
			commands += n
		}
		connections := s.server.Connections()
		return []field{
			number("total_connections_received", connections.Accepted), number("total_commands_processed", commands),
			number("rejected_connections", connections.Rejected),
		}
	}},
	// Any member takes writes, and clients avoid one that says it is a replica.
	{"Replication", func(*Service, *Status) []field { return []field{{"role", "master"}, {"connected_slaves", "0"}} }},
	{"Cluster", func(*Service, *Status) []field { return []field{{"cluster_enabled", "0"}} }},
	{"Raft", func(_ *Service, status *Status) []field {
		c := status.Cluster
		if c == nil {
			return nil
		}
		return []field{
			{"raft_node", c.Node}, {"raft_role", c.Role}, {"raft_leader", c.Leader},
			number("raft_term", c.Term), number("raft_applied", c.Applied), number("raft_lag", c.Lag),
		}
	}},
	{"Keyspace", func(s *Service, _ *Status) []field {
		if keys, err := s.cfg.Backend.EstimateKeys(); err == nil && keys > 0 {
			return []field{{"db0", fmt.Sprintf("keys=%d,expires=0,avg_ttl=0", keys)}}
		}
		return []field{}
	}},
}

func (c *Client) info(args [][]byte) error {
	asked := func(name string) bool {
		return slices.ContainsFunc(args, func(arg []byte) bool { return is(arg, strings.ToLower(name)) })
	}
	all := len(args) == 0 || asked("all") || asked("default") || asked("everything")
	status := c.service.cfg.Backend.Status()
	var parts []string
	for _, section := range sections {
		if !all && !asked(section.name) {
			continue
		}
		if fields := section.fields(c.service, &status); fields != nil {
			text := "# " + section.name + "\r\n"
			for _, f := range fields {
				text += f.name + ":" + f.value + "\r\n"
			}
			parts = append(parts, text)
		}
	}
	c.out.Text(strings.Join(parts, "\r\n"))
	return nil
}
