package commands

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

func clientSubcommands() []subcommand {
	return []subcommand{
		{"id", "", 0, 0, func(c *Client, _ [][]byte) error {
			c.out.Int(c.id)
			return nil
		}},
		{"info", "", 0, 0, func(c *Client, _ [][]byte) error {
			c.out.Text(c.describe())
			return nil
		}},
		{"list", "", 0, 0, (*Client).clientList},
		{"getname", "", 0, 0, (*Client).clientGetName},
		{"setname", "name", 1, 1, (*Client).clientSetName},
		{"setinfo", "LIB-NAME|LIB-VER text", 2, 2, (*Client).clientSetInfo},
	}
}

// describe returns the client's line in CLIENT LIST. Any goroutine may call it.
func (c *Client) describe() string {
	s := c.shown.Load()
	return fmt.Sprintf("id=%d addr=%s laddr=%s name=%s age=%d db=0 user=default resp=%d lib-name=%s lib-ver=%s\n",
		c.id, c.conn.RemoteAddr(), c.conn.LocalAddr(), s.name, time.Since(c.since)/time.Second, s.version(), s.libName, s.libVersion)
}

func (c *Client) clientList([][]byte) error {
	all := c.service.server.Clients()
	slices.SortFunc(all, func(a, b *Client) int { return cmp.Compare(a.id, b.id) })
	var text strings.Builder
	for _, other := range all {
		text.WriteString(other.describe())
	}
	c.out.Text(text.String())
	return nil
}

func (c *Client) clientGetName([][]byte) error {
	if c.name == "" {
		c.out.Null()
	} else {
		c.out.Strings(c.name)
	}
	return nil
}

func (c *Client) clientSetName(args [][]byte) error {
	if !isLabel(args[0]) {
		return errClientName
	}
	s := c.settings
	s.name = string(args[0])
	c.applySettings(s)
	c.out.OK()
	return nil
}

func (c *Client) clientSetInfo(args [][]byte) error {
	s := c.settings
	switch {
	case is(args[0], "lib-name"):
		s.libName = string(args[1])
	case is(args[0], "lib-ver"):
		s.libVersion = string(args[1])
	default:
		return refusef("ERR Unrecognized option '%s'", quoted(args[0], maxQuotedBytes))
	}
	if !isLabel(args[1]) {
		return refusef("ERR %s cannot contain spaces, newlines or special characters.", args[0])
	}
	c.applySettings(s)
	c.out.OK()
	return nil
}
