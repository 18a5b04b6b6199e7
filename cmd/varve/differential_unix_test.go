//go:build unix

package main

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/varve/varve/internal/testkit/resptest"
	"github.com/varve/varve/internal/testkit/seeds"
)

// startRedis returns the address of a real server. Redis cannot choose a port, so
// another program may take the one that it is given first.
func startRedis(t *testing.T) string {
	needs(t, "redis-server", "redis-server")
	for range 10 {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		require.NoError(t, err)
		require.NoError(t, l.Close())
		cmd := exec.CommandContext(t.Context(), "redis-server", "--bind", "127.0.0.1", "--port", strconv.Itoa(l.Addr().(*net.TCPAddr).Port),
			"--save", "", "--databases", "1", "--dir", t.TempDir())
		out, err := cmd.StdoutPipe()
		require.NoError(t, err)
		require.NoError(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() })
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if strings.Contains(lines.Text(), "Ready to accept") {
				go func() { _, _ = io.Copy(io.Discard, out) }()
				return l.Addr().String()
			}
		}
	}
	t.Fatal("redis-server does not start")
	return ""
}

// forms are the commands to send. A word in lower case stands for a random one of
// its kind, and one after a question mark comes half of the time.
var forms = strings.Split(`GET key|GET key|SET key value|SET key int|SET key float|SET key value ?setopt ?setopt ?timing ?setopt
|SET key value timing ?timing|SETNX key value|SETEX key seconds value|PSETEX key millis value|GETSET key value|GETDEL key
|GETEX key ?timing ?PERSIST|MGET key ?key ?key|MSET key value key ?value|MSETNX key value ?key ?value|APPEND key value|STRLEN key
|GETRANGE key int int|SETRANGE key offset value|INCR key|DECR key|INCRBY key int|DECRBY key int|INCRBYFLOAT key float
|DEL key ?key|UNLINK key ?key|EXISTS key ?key ?key|TYPE key|TOUCH key ?key|RENAME key key|RENAMENX key key|COPY key key ?REPLACE
|COPY key key DB db ?REPLACE|KEYS pattern|DBSIZE|SCAN 0 COUNT 1000 MATCH pattern|SCAN 0 TYPE type COUNT 1000|SCAN badscan|RANDOMKEY
|EXPIRE key seconds ?when ?when|PEXPIRE key millis ?when|EXPIREAT key unix ?when|PEXPIREAT key unixms ?when
|TTL key|PTTL key|EXPIRETIME key|PEXPIRETIME key|PERSIST key|flush
|MULTI|EXEC|EXEC|EXEC|DISCARD|WATCH key ?key|WATCH key|UNWATCH|MULTI
|PING ?value|ECHO value|SELECT db|HELLO ?protocol|HELLO protocol SETNAME value|AUTH value ?value|AUTH DEFAULT value|CLIENT SETNAME value
|CLIENT GETNAME|CLIENT value|CONFIG GET DATABASES|TIME|reset|COMMAND GETKEYS MSET key value key value|junk ?value ?value`, "|")

type generator struct {
	*rand.Rand
	lifetimes int
}

// lifetime is far off, and unlike any other, so that no reply depends on timing.
func (g *generator) lifetime(unit int64, base int64) string {
	if g.IntN(5) == 0 {
		overflow := "9223372036854775807"
		if base > 0 && unit > 1 { // where it is a time, which the store rounds
			overflow = "x"
		}
		return seeds.Pick(g.Rand, "0", "-1", "1.5", "", "-9223372036854775808", "9223372036854775808", overflow)
	}
	g.lifetimes++
	return strconv.FormatInt((base+int64(g.lifetimes*7919%100_003+10)*1000)*unit, 10)
}

func (g *generator) expand(word string) []string {
	pick := func(choices ...string) []string { return []string{seeds.Pick(g.Rand, choices...)} }
	switch word {
	case "key":
		return pick("a", "b", "ab", "abc", "", "k\x00\r\n", "[x]", "\xff")
	case "value":
		return pick("", "x", "hello world", "\x00\r\n$-1\r\n", "12", "-0", " 1", strings.Repeat("long", 400))
	case "int":
		return pick("0", "1", "-1", "3", "-4", "100", "-100", "007", "+1", "1e1", "9223372036854775807", "-9223372036854775808", "9223372036854775808")
	case "offset":
		return pick("0", "2", "20", "-1", "x", "536870913", "9223372036854775807")
	case "float":
		return pick("0.1", "0.2", "-0.3", "1e20", "-1e-30", "3.0e3", ".5", "5.", "0x1.8p1", "0x10", "1e4932", "1e5000", "1e-5000", "inf", "-Infinity", "nan",
			"1_0", "1 ", "1e", strconv.FormatFloat(g.NormFloat64()*1000, 'g', -1, 64))
	case "seconds":
		return []string{g.lifetime(1, 0)}
	case "millis":
		return []string{g.lifetime(1000, 0)}
	case "unix":
		return []string{g.lifetime(1, 4e9)}
	case "unixms":
		return []string{g.lifetime(1000, 4e9)}
	case "timing":
		return g.words(seeds.Pick(g.Rand, "EX seconds", "PX millis", "EXAT unix", "PXAT unixms", "KEEPTTL"))
	case "setopt":
		return pick("NX", "xx", "GET", "get", "KEEPTTL")
	case "when":
		return pick("NX", "XX", "gt", "LT")
	case "db":
		return pick("0", "0", "0", "1", "-1", "x", "99999999999")
	case "pattern":
		return pick("*", "a*", "?", "a?c", "*b*", "[ab]", "[^a]*", "[b-a]*", `\[x]`, "[", "[a", "a[", "**", "", `a\`, "[]", "[^]", "*[a-]")
	case "type":
		return pick("string", "STRING", "hash")
	case "badscan":
		return g.words(seeds.Pick(g.Rand, "X", "0 COUNT 0", "0 COUNT X", "0 MATCH", "0 X Y"))
	case "protocol":
		return pick("2", "3", "3", "4", "x")
	case "flush":
		return g.words(seeds.Pick(g.Rand, "FLUSHDB ?ASYNC", "FLUSHALL ?SYNC", "DBSIZE", "DBSIZE"))
	case "reset":
		return pick("RESET", "PING", "PING")
	case "junk":
		return pick("nonsense", "", "a\r\nb", "nul\x00l")
	case "DEFAULT", "DATABASES":
		return []string{strings.ToLower(word)}
	}
	return []string{word}
}

func (g *generator) words(form string) (words []string) {
	for word := range strings.FieldsSeq(form) {
		if word, optional := strings.CutPrefix(word, "?"); !optional || g.IntN(2) == 0 {
			words = append(words, g.expand(word)...)
		}
	}
	return words
}

// command returns one that is now and then mangled.
func (g *generator) command() []string {
	words := g.words(seeds.Pick(g.Rand, forms...))
	// Redis 7.0 keeps the name from a HELLO that it goes on to refuse, and 7.2 does not.
	if name := words[0]; !slices.Contains(words, "SETNAME") && name != "SCAN" && name != "CONFIG" && name != "COMMAND" {
		switch g.IntN(25) {
		case 0:
			words = words[:max(len(words)-1, 1)]
		case 1:
			words = slices.Insert(words, 1+g.IntN(len(words)), "extra")
		case 2:
			words[0] = strings.ToLower(name)
		}
	}
	return words
}

// normal removes what may differ between two right replies.
func normal(name string, r resptest.Reply) resptest.Reply {
	byText := func(a, b resptest.Reply) int { return strings.Compare(a.Text, b.Text) }
	switch {
	case r.Kind == '-':
		r.Text = strings.Map(func(c rune) rune { return max(c, ' ') }, r.Text)
	case name == "KEYS":
		slices.SortFunc(r.Items, byText)
	case name == "SCAN" && r.Items != nil:
		slices.SortFunc(r.Items[1].Items, byText)
	case name == "HELLO" && r.Items != nil:
		r.Items[3].Text, r.Items[7].Text = "version", "id"
	case name == "TIME" && r.Items != nil:
		r.Items[0].Text, r.Items[1].Text = "seconds", "microseconds"
	case name == "RANDOMKEY" && r.Kind == '$' && r.Text != "-1":
		r.Text = "key"
	}
	return r
}

// reconcile also allows for the time that passes between the two servers.
func reconcile(name string, want, got resptest.Reply) (_, _ resptest.Reply) {
	slack := map[string]int64{"TTL": 30, "EXPIRETIME": 30, "PTTL": 30_000, "PEXPIRETIME": 30_000}[name]
	a, _ := strconv.ParseInt(want.Text, 10, 64)
	b, _ := strconv.ParseInt(got.Text, 10, 64)
	if a > 0 && b > 0 && max(a-b, b-a) < slack {
		got.Text = want.Text
	}
	return normal(name, want), normal(name, got)
}

// A pair is a client of each server, which send the same.
type pair struct {
	want, got *resptest.Client
	queued    []string // names
}

func (p *pair) compare(t *testing.T, pipeline [][]string, history *[]string) {
	require.NoError(t, p.want.Send(pipeline...))
	require.NoError(t, p.got.Send(pipeline...))
	for _, words := range pipeline {
		want, err := p.want.Receive()
		require.NoError(t, err)
		got, err := p.got.Receive()
		require.NoError(t, err)
		name := strings.ToUpper(words[0])
		want, got = reconcile(name, want, got)
		if name == "EXEC" && len(want.Items) == len(got.Items) {
			for i := range want.Items {
				want.Items[i], got.Items[i] = reconcile(p.queued[i], want.Items[i], got.Items[i])
			}
		}
		if *history = append(*history, fmt.Sprintf("%p %.40q: %.80q", p, words, want)); want.String() != got.String() {
			t.Fatalf("after\n%s\nwant %.2000q\ngot  %.2000q", strings.Join((*history)[max(len(*history)-25, 0):], "\n"), want, got)
		}
		if want.String() == "+QUEUED" {
			p.queued = append(p.queued, name)
		} else if name == "MULTI" && want.Kind == '+' {
			p.queued = nil
		}
	}
}

// differ sends each server the same pipelines, from two clients.
func differ(t *testing.T, rng *rand.Rand, pipelines int, redis string, addrs ...string) {
	g, history := generator{Rand: rng}, []string{}
	var pairs []*pair
	for i := range 2 {
		pairs = append(pairs, &pair{want: resptest.Dial(t, redis), got: resptest.Dial(t, addrs[i%len(addrs)])})
	}
	pairs[0].compare(t, [][]string{{"FLUSHALL"}}, &history)
	for range pipelines {
		var pipeline [][]string
		for range 1 + rng.IntN(6) {
			pipeline = append(pipeline, g.command())
		}
		seeds.Pick(rng, pairs...).compare(t, pipeline, &history)
	}
}

func TestRepliesAreThoseOfRedis(t *testing.T) {
	t.Parallel()
	redis, p := startRedis(t), serve(t, nil, "--db", t.TempDir(), "--sync=never")
	seeds.Each(t, uint64(effort(8, 200)), func(t *testing.T, rng *rand.Rand) { differ(t, rng, 2000, redis, p.addr) })
}

func TestInlineCommandsAreThoseOfRedis(t *testing.T) {
	t.Parallel()
	redis, p := startRedis(t), serve(t, nil, "--db", t.TempDir())
	for _, text := range []string{
		"PING\n\r\n  ECHO   a\r\n", `ECHO "a\x41\xZ\n\q"` + "\n", `ECHO 'a\'\n'` + "\n", `ECHO a"b c"` + "\n", `ECHO "a"b` + "\n", "ECHO 'a\n",
		"*0\r\n*-1\r\n", "*x\r\n", "*1\r\n+PING\r\n", "*1\r\n$-1\r\n", "*1\r\n$536870913\r\n", "MULTI\r\n",
	} {
		var replies []string
		for _, addr := range []string{redis, p.addr} {
			c := resptest.Dial(t, addr)
			_, err := io.WriteString(c, text+"QUIT\r\n")
			require.NoError(t, err)
			replies = append(replies, c.Rest(t))
		}
		require.Equal(t, replies[0], replies[1], "%q", text)
	}
}
