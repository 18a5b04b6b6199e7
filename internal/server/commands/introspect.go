package commands

import (
	"bytes"
	"slices"
	"strconv"

	"github.com/varve/varve/internal/server/glob"
)

func commandSubcommands() []subcommand {
	return []subcommand{
		{"info", "[name ...]", 0, -1, (*Client).commandInfo},
		{"count", "", 0, 0, func(c *Client, _ [][]byte) error {
			c.out.Int(int64(len(table)))
			return nil
		}},
		{"list", "", 0, 0, func(c *Client, _ [][]byte) error {
			c.out.Array(len(table))
			for _, cmd := range table {
				c.out.Strings(cmd.name)
			}
			return nil
		}},
		{"docs", "[name ...]", 0, -1, func(c *Client, _ [][]byte) error {
			c.out.Map(0)
			return nil
		}},
		{"getkeys", "name [argument ...]", 1, -1, (*Client).commandKeys},
	}
}

func (c *Client) commandInfo(names [][]byte) error {
	commands := table
	if len(names) > 0 {
		commands = nil
		for _, name := range names {
			commands = append(commands, lookUp(name))
		}
	}
	c.out.Array(len(commands))
	for _, cmd := range commands {
		if cmd == nil {
			c.out.Null()
		} else {
			c.describeCommand(cmd)
		}
	}
	return nil
}

// describeCommand writes a command's entry in COMMAND INFO, which has ten elements.
func (c *Client) describeCommand(cmd *command) {
	c.out.Array(10)
	c.out.Strings(cmd.name)
	c.out.Int(int64(cmd.arity))
	c.out.Set(1)
	switch cmd.access {
	case reads, scans:
		c.out.Simple("readonly")
	case writes:
		c.out.Simple("write")
	default:
		c.out.Simple("stale")
	}
	for _, place := range []int{cmd.keys.first, cmd.keys.last, cmd.keys.step} {
		c.out.Int(int64(place))
	}
	// The categories, tips, key specifications and subcommands are left empty.
	for range 4 {
		c.out.Set(0)
	}
}

// commandKeys is COMMAND GETKEYS name [argument ...].
func (c *Client) commandKeys(args [][]byte) error {
	cmd := lookUp(args[0])
	switch {
	case cmd == nil:
		return Refusal("ERR Invalid command specified")
	case cmd.keys == noKeys:
		return Refusal("ERR The command has no key arguments")
	case !cmd.takes(len(args)):
		return Refusal("ERR Invalid number of arguments specified for command")
	}
	last := (cmd.keys.last + len(args)) % len(args)
	c.out.Array((last-cmd.keys.first)/cmd.keys.step + 1)
	for i := cmd.keys.first; i <= last; i += cmd.keys.step {
		c.out.Bulk(args[i])
	}
	return nil
}

func (c *Client) configGet(patterns [][]byte) error {
	cfg := &c.service.cfg
	settings := [][2]string{
		{"appendfsync", cfg.Sync}, {"appendonly", "yes"}, {"databases", "1"},
		{"maxclients", strconv.Itoa(cfg.Limits.Connections)},
		{"maxmemory", strconv.FormatInt(cfg.MemoryBytes, 10)}, {"maxmemory-policy", "noeviction"},
		{"proto-max-bulk-len", strconv.Itoa(cfg.Limits.ArgBytes)}, {"save", ""}, {"timeout", "0"},
	}
	var found [][2]string
	for _, text := range patterns {
		pattern := glob.Compile(bytes.ToLower(text))
		for _, s := range settings {
			if pattern.Match([]byte(s[0])) && !slices.Contains(found, s) {
				found = append(found, s)
			}
		}
	}
	c.out.Map(len(found))
	for _, s := range found {
		c.out.Strings(s[:]...)
	}
	return nil
}
