package commands

import "strings"

// A command is a row of the table. It has exactly one handler: run if it uses the store,
// and serve if it concerns only the client or the server.
type command struct {
	name string
	// arity is the number of arguments, counting the name, as in Redis. An arity of -n
	// means at least n.
	arity  int
	access access
	keys   keyPositions
	run    func(*call) error
	serve  func(*Client, [][]byte) error

	subcommands []subcommand
	varies      bool // its reply differs between members of a cluster
	number      int  // in the table
}

// access says what a command touches, and so when it may run.
type access uint8

const (
	// These use the store.
	reads access = iota
	scans        // reads any number of keys
	writes

	// These do not use the store. MULTI queues the first three, and never the last two.
	immediate // does not depend on the commands before it
	ordered   // runs only after the commands before it
	handshake // is ordered, and is allowed before AUTH
	unqueued  // controls a transaction, or cannot be part of one
	resets    // is ordered, and is allowed before AUTH
)

func (a access) queuedByMulti() bool     { return a != unqueued && a != resets }
func (a access) waitsForEarlier() bool   { return a == ordered || a == handshake || a == resets }
func (a access) allowedBeforeAuth() bool { return a == handshake || a == resets }

// keyPositions says which arguments are keys. A negative last counts from the end.
type keyPositions struct{ first, last, step int }

var (
	noKeys   = keyPositions{}
	oneKey   = keyPositions{1, 1, 1}
	twoKeys  = keyPositions{1, 2, 1}
	allKeys  = keyPositions{1, -1, 1}
	keyPairs = keyPositions{1, -1, 2}
)

func onStore(name string, arity int, a access, keys keyPositions, run func(*call) error) *command {
	return &command{name: name, arity: arity, access: a, keys: keys, run: run}
}

func onClient(name string, arity int, a access, serve func(*Client, [][]byte) error) *command {
	return &command{name: name, arity: arity, access: a, serve: serve}
}

// varying marks a command whose reply differs between the members of a cluster.
func varying(c *command) *command {
	c.varies = true
	return c
}

func newTable() []*command {
	return []*command{
		onStore("get", 2, reads, oneKey, (*call).getValue),
		onStore("set", -3, writes, oneKey, (*call).set),
		onStore("setnx", 3, writes, oneKey, (*call).msetnx),
		onStore("setex", 4, writes, oneKey, setExpiring(seconds)),
		onStore("psetex", 4, writes, oneKey, setExpiring(milliseconds)),
		onStore("getset", 3, writes, oneKey, (*call).getset),
		onStore("getdel", 2, writes, oneKey, (*call).getdel),
		onStore("getex", -2, writes, oneKey, (*call).getex),
		onStore("mget", -2, reads, allKeys, (*call).mget),
		onStore("mset", -3, writes, keyPairs, (*call).mset),
		onStore("msetnx", -3, writes, keyPairs, (*call).msetnx),
		onStore("append", 3, writes, oneKey, (*call).appendValue),
		onStore("strlen", 2, reads, oneKey, (*call).strlen),
		onStore("getrange", 4, reads, oneKey, (*call).getrange),
		onStore("setrange", 4, writes, oneKey, (*call).setrange),
		onStore("incr", 2, writes, oneKey, increment(1)),
		onStore("decr", 2, writes, oneKey, increment(-1)),
		onStore("incrby", 3, writes, oneKey, increment(1)),
		onStore("decrby", 3, writes, oneKey, increment(-1)),
		onStore("incrbyfloat", 3, writes, oneKey, (*call).incrbyfloat),

		onStore("del", -2, writes, allKeys, (*call).del),
		onStore("unlink", -2, writes, allKeys, (*call).del),
		onStore("exists", -2, reads, allKeys, (*call).exists),
		onStore("touch", -2, reads, allKeys, (*call).exists),
		onStore("type", 2, reads, oneKey, (*call).typeOf),
		onStore("rename", 3, writes, twoKeys, (*call).rename),
		onStore("renamenx", 3, writes, twoKeys, (*call).renamenx),
		onStore("copy", -3, writes, twoKeys, (*call).copyKey),
		onStore("flushdb", -1, writes, noKeys, (*call).flush),
		onStore("flushall", -1, writes, noKeys, (*call).flush),

		onStore("expire", -3, writes, oneKey, expire(seconds)),
		onStore("pexpire", -3, writes, oneKey, expire(milliseconds)),
		onStore("expireat", -3, writes, oneKey, expire(unixSeconds)),
		onStore("pexpireat", -3, writes, oneKey, expire(unixMilliseconds)),
		onStore("ttl", 2, reads, oneKey, timeToLive(seconds)),
		onStore("pttl", 2, reads, oneKey, timeToLive(milliseconds)),
		onStore("expiretime", 2, reads, oneKey, timeToLive(unixSeconds)),
		onStore("pexpiretime", 2, reads, oneKey, timeToLive(unixMilliseconds)),
		onStore("persist", 2, writes, oneKey, (*call).persist),

		onStore("keys", 2, scans, noKeys, (*call).keys),
		onStore("dbsize", 1, scans, noKeys, (*call).dbsize),
		onStore("range", -3, scans, noKeys, (*call).keyRange),
		varying(onStore("scan", -2, scans, noKeys, (*call).scanKeys)),
		varying(onStore("randomkey", 1, scans, noKeys, (*call).randomKey)),

		onClient("multi", 1, unqueued, (*Client).multi),
		onClient("exec", 1, unqueued, (*Client).exec),
		onClient("discard", 1, unqueued, (*Client).discard),
		{name: "watch", arity: -2, access: unqueued, keys: allKeys, serve: (*Client).watch},
		onClient("unwatch", 1, ordered, (*Client).unwatch),

		onClient("ping", -1, immediate, (*Client).ping),
		onClient("echo", 2, immediate, (*Client).echo),
		onClient("select", 2, immediate, (*Client).selectDB),
		onClient("time", 1, ordered, (*Client).time),
		onClient("hello", -1, handshake, (*Client).hello),
		onClient("auth", -2, handshake, (*Client).auth),
		onClient("quit", -1, resets, (*Client).quit),
		onClient("reset", 1, resets, (*Client).reset),
		onClient("readonly", 1, ordered, readStale(true)),
		onClient("readwrite", 1, ordered, readStale(false)),
		container("client", -2, ordered, clientSubcommands()),
		container("command", -1, immediate, commandSubcommands()),
		container("config", -2, immediate, []subcommand{{"get", "pattern [pattern ...]", 1, -1, (*Client).configGet}}),
		onClient("info", -1, ordered, (*Client).info),
		onClient("backup", 2, unqueued, (*Client).backup),
	}
}

var (
	table  []*command
	byName = map[string]*command{}
)

// Some handlers read the table, so an initializer would be an initialization cycle.
func init() {
	table = newTable()
	for i, c := range table {
		c.number = i
		byName[c.name] = c
		byName[strings.ToUpper(c.name)] = c
	}
}

// lookUp returns the command with a name in any case, or nil. It allocates nothing for a
// name that is all in upper or all in lower case.
func lookUp(name []byte) *command {
	const longest = 32
	if len(name) > longest {
		return nil
	}
	if c := byName[string(name)]; c != nil {
		return c
	}
	// Comparing lengths rules out the letters beyond ASCII whose lower case is within
	// it.
	if c := byName[strings.ToLower(string(name))]; c != nil && len(c.name) == len(name) {
		return c
	}
	return nil
}

// IsCommand reports whether args are a known command, with a number of arguments that it takes.
func IsCommand(args [][]byte) bool {
	cmd := lookUp(args[0])
	return cmd != nil && cmd.takes(len(args))
}

// takes reports whether the arity allows so many arguments, counting the name.
func (c *command) takes(args int) bool { return args == c.arity || c.arity < 0 && args >= -c.arity }
