package commands

import (
	"slices"
	"strings"
)

// A subcommand is, for instance, the LIST of CLIENT LIST. It takes from minArgs to
// maxArgs arguments, or any number from minArgs on if maxArgs is negative.
type subcommand struct {
	name, usage      string
	minArgs, maxArgs int
	serve            func(*Client, [][]byte) error
}

// container returns a command that is made of subcommands, and adds HELP to them. If its
// arity lets it come with no arguments, it then runs the first subcommand.
func container(name string, arity int, a access, all []subcommand) *command {
	cmd := &command{name: name, arity: arity, access: a}
	cmd.subcommands = append(all, subcommand{"help", "", 0, 0, func(c *Client, _ [][]byte) error {
		c.out.Array(len(all))
		for _, s := range all {
			c.out.Simple(strings.TrimSpace(strings.ToUpper(name+" "+s.name) + " " + s.usage))
		}
		return nil
	}})
	cmd.serve = func(c *Client, args [][]byte) error {
		if len(args) == 0 {
			return all[0].serve(c, nil)
		}
		s, err := cmd.subcommand(args)
		if err != nil {
			return err
		}
		return s.serve(c, args[1:])
	}
	return cmd
}

// subcommand returns the subcommand that args name, and checks their number. They are
// the arguments after the command's own name.
func (c *command) subcommand(args [][]byte) (*subcommand, error) {
	i := slices.IndexFunc(c.subcommands, func(s subcommand) bool { return is(args[0], s.name) })
	if i < 0 {
		return nil, refusef("ERR unknown subcommand '%s'. Try %s HELP.", quoted(args[0], maxQuotedBytes), strings.ToUpper(c.name))
	}
	s := &c.subcommands[i]
	if n := len(args) - 1; n < s.minArgs || n > s.maxArgs && s.maxArgs >= 0 {
		return nil, errArity(c.name + "|" + s.name)
	}
	return s, nil
}
