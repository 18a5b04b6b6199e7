package server

import "strings"

// A command is a row of the table. It has one handler: run if it uses the store,
// and otherwise serve.
type command struct {
	name string
	// arity counts the name, as Redis does. If it is negative it is the least.
	arity  int
	access access
	keys   keyPlaces
	run    func(*call) error
	serve  func(*conn, [][]byte) error

	subcommands []subcommand
	varies      bool // its reply differs between members of a cluster
	number      int  // in the table
}

type access uint8

const (
	reads access = iota
	scans        // reads any number of keys, so it runs beside the writers
	writes
	// Of the commands that do not use the store:
	answers   // needs nothing of the commands before it
	settles   // waits for the commands before it
	opens     // settles, and is allowed before AUTH
	transacts // is never queued by MULTI
	ends      // transacts, and is allowed before AUTH
)

// keyPlaces says which arguments are keys. A negative last counts from the end.
type keyPlaces struct{ first, last, step int }

var (
	noKeys   = keyPlaces{}
	oneKey   = keyPlaces{1, 1, 1}
	twoKeys  = keyPlaces{1, 2, 1}
	allKeys  = keyPlaces{1, -1, 1}
	keyPairs = keyPlaces{1, -1, 2}
)

func onStore(name string, arity int, a access, keys keyPlaces, run func(*call) error) *command {
	return &command{name: name, arity: arity, access: a, keys: keys, run: run}
}

func onConn(name string, arity int, a access, serve func(*conn, [][]byte) error) *command {
	return &command{name: name, arity: arity, access: a, serve: serve}
}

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

		onConn("multi", 1, transacts, (*conn).multi),
		onConn("exec", 1, transacts, (*conn).exec),
		onConn("discard", 1, transacts, (*conn).discard),
		{name: "watch", arity: -2, access: transacts, keys: allKeys, serve: (*conn).watch},
		onConn("unwatch", 1, settles, (*conn).unwatch),

		onConn("ping", -1, answers, (*conn).ping),
		onConn("echo", 2, answers, (*conn).echo),
		onConn("select", 2, answers, (*conn).selectDB),
		onConn("time", 1, settles, (*conn).time),
		onConn("hello", -1, opens, (*conn).hello),
		onConn("auth", -2, opens, (*conn).auth),
		onConn("quit", -1, ends, (*conn).quit),
		onConn("reset", 1, ends, (*conn).reset),
		onConn("readonly", 1, settles, readStale(true)),
		onConn("readwrite", 1, settles, readStale(false)),
		container("client", -2, settles, clientSubcommands()),
		container("command", -1, answers, commandSubcommands()),
		container("config", -2, answers, []subcommand{{"get", "pattern [pattern ...]", 1, -1, (*conn).configGet}}),
		onConn("info", -1, settles, (*conn).info),
		onConn("backup", 2, transacts, (*conn).backup),
	}
}

var (
	table  []*command
	byName = map[string]*command{}
)

func init() { // some handlers read the table
	table = newTable()
	for i, c := range table {
		c.number, byName[c.name], byName[strings.ToUpper(c.name)] = i, c, c
	}
}

func lookUp(name []byte) *command {
	const longest = 32
	if len(name) > longest {
		return nil
	}
	if c := byName[string(name)]; c != nil {
		return c
	}
	if c := byName[strings.ToLower(string(name))]; c != nil && len(c.name) == len(name) {
		return c
	}
	return nil
}

func (c *command) takes(args int) bool { return args == c.arity || c.arity < 0 && args >= -c.arity }
