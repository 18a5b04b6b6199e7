package commands

import (
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"strconv"
	"time"
)

// redisVersion is the version of Redis whose replies the server matches. Clients choose
// their commands by it.
const redisVersion = "7.0.15"

func (c *Client) ping(args [][]byte) error {
	switch len(args) {
	case 0:
		c.out.Simple("PONG")
	case 1:
		c.out.Bulk(args[0])
	default:
		return errArity("ping")
	}
	return nil
}

func (c *Client) echo(args [][]byte) error { return c.ping(args) }

func (c *Client) selectDB(args [][]byte) error {
	if string(args[0]) != "0" {
		return errDatabase(args[0])
	}
	c.out.OK()
	return nil
}

func (c *Client) time([][]byte) error {
	now := time.Now()
	c.out.Array(2)
	c.out.Strings(strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond()/1000))
	return nil
}

func (c *Client) quit([][]byte) error {
	c.done = true
	c.out.OK()
	return nil
}

func (c *Client) reset([][]byte) error {
	c.endTransaction()
	c.applySettings(settings{authenticated: c.service.cfg.Password == "", libName: c.libName, libVersion: c.libVersion})
	c.out.Simple("RESET")
	return nil
}

// readStale returns the handler of READONLY or of READWRITE.
func readStale(stale bool) func(*Client, [][]byte) error {
	return func(c *Client, _ [][]byte) error {
		s := c.settings
		s.stale = stale
		c.applySettings(s)
		c.out.OK()
		return nil
	}
}

func (c *Client) auth(args [][]byte) error {
	switch {
	case len(args) > 2:
		return errSyntax
	case len(args) == 1 && c.service.cfg.Password == "":
		return Refusal("ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?")
	case len(args) == 1:
		args = [][]byte{[]byte("default"), args[0]}
	}
	c.out.OK()
	return c.authenticate(args[0], args[1])
}

// authenticate compares digests, so that not even the password's length shows in
// the time that it takes.
func (c *Client) authenticate(user, password []byte) error {
	want := sha256.Sum256([]byte(c.service.cfg.Password))
	got := sha256.Sum256(password)
	right := subtle.ConstantTimeCompare(want[:], got[:]) == 1 || c.service.cfg.Password == ""
	if !right || string(user) != "default" {
		c.service.wrongPasswords.Add(1)
		return Refusal("WRONGPASS invalid username-password pair or user is disabled.")
	}
	s := c.settings
	s.authenticated = true
	c.applySettings(s)
	return nil
}

// hello is HELLO [version [AUTH user password] [SETNAME name]].
func (c *Client) hello(args [][]byte) error {
	version := c.version()
	if len(args) > 0 {
		var err error
		if version, err = integer(args[0]); err != nil {
			return Refusal("ERR Protocol version is not an integer or out of range")
		} else if version != 2 && version != 3 {
			return Refusal("NOPROTO unsupported protocol version")
		}
	}
	var login [][]byte
	name := c.name
	for i := 1; i < len(args); i += 2 {
		switch {
		case is(args[i], "auth") && i+2 < len(args):
			login = args[i+1 : i+3]
			i++
		case is(args[i], "setname") && i+1 < len(args):
			if !isLabel(args[i+1]) {
				return errClientName
			}
			name = string(args[i+1])
		default:
			return refusef("ERR Syntax error in HELLO option '%s'", quoted(args[i], 4096))
		}
	}
	if login != nil {
		if err := c.authenticate(login[0], login[1]); err != nil {
			return err
		}
	}
	if !c.authenticated {
		return Refusal("NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> <pass> " +
			"option can be used to authenticate the client and select the RESP protocol version at the same time")
	}
	s := c.settings
	s.name = name
	s.v3 = version == 3
	c.applySettings(s)
	c.greet()
	return nil
}

// version returns the version of the protocol in which the client is answered.
func (s *settings) version() int64 {
	if s.v3 {
		return 3
	}
	return 2
}

// greet writes the reply to HELLO.
func (c *Client) greet() {
	c.out.V3 = c.v3
	c.out.Map(7)
	c.out.Strings("server", "redis", "version", redisVersion, "proto")
	c.out.Int(c.version())
	c.out.Strings("id")
	c.out.Int(c.id)
	c.out.Strings("mode", "standalone", "role", "master", "modules")
	c.out.Array(0)
}

const errClientName = Refusal("ERR Client names cannot contain spaces, newlines or special characters.")

// isLabel reports whether text can stand in a line of CLIENT LIST.
func isLabel(text []byte) bool {
	const maxLabelBytes = 4096
	return len(text) <= maxLabelBytes && !slices.ContainsFunc(text, func(c byte) bool { return c < '!' || c > '~' })
}
