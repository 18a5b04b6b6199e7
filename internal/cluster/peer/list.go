// Package peer connects the nodes of a cluster: their names and addresses, the
// greeting that opens each connection, and the frames that follow it.
package peer

import (
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Peer is a node's name, and the address at which the others reach it.
type Peer struct{ Name, Addr string }

func (p Peer) String() string { return p.Name + "=" + p.Addr }

var validName = regexp.MustCompile(`^\w[\w.-]{0,63}$`)

// Parse reads NAME=HOST:PORT.
func Parse(text string) (Peer, error) {
	name, addr, _ := strings.Cut(text, "=")
	p := Peer{strings.TrimSpace(name), strings.TrimSpace(addr)}
	if !validName.MatchString(p.Name) || !isDialable(p.Addr) {
		return p, fmt.Errorf("%q is not NAME=HOST:PORT, such as a=10.0.0.1:7001, with a name of letters and digits and a host that the others can reach", text)
	}
	return p, nil
}

// isDialable reports whether addr names one host and one port. The port must be written
// in the plain way, since addresses are compared as text.
func isDialable(addr string) bool {
	const maxHostBytes = 255
	host, port, err := net.SplitHostPort(addr)
	if err != nil || host == "" || len(host) > maxHostBytes || net.ParseIP(host).IsUnspecified() {
		return false
	}
	n, err := strconv.ParseUint(port, 10, 16)
	return err == nil && n != 0 && strconv.FormatUint(n, 10) == port
}

// A List is a set of peers, sorted by name. It can be the value of a flag.
type List []Peer

// MaxPeers is the most nodes that a cluster may have.
const MaxPeers = 15

// Set adds the peers of a text such as a=host:7001,b=host:7002.
func (l *List) Set(text string) error {
	for part := range strings.SplitSeq(text, ",") {
		p, err := Parse(part)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(*l, func(other Peer) bool { return other.Name == p.Name || other.Addr == p.Addr }) {
			return fmt.Errorf("the name or the address of %v is there twice", p)
		}
		*l = append(*l, p)
		if len(*l) > MaxPeers {
			return errors.New("there are too many peers; three or five is usual")
		}
	}
	slices.SortFunc(*l, func(a, b Peer) int { return strings.Compare(a.Name, b.Name) })
	return nil
}

func (l List) String() string {
	texts := make([]string, len(l))
	for i, p := range l {
		texts[i] = p.String()
	}
	return strings.Join(texts, ",")
}

// Type names the flag's argument in help text.
func (List) Type() string { return "peers" }

// Find returns the peer with a name.
func (l List) Find(name string) (Peer, bool) {
	if i := slices.IndexFunc(l, func(p Peer) bool { return p.Name == name }); i >= 0 {
		return l[i], true
	}
	return Peer{}, false
}
