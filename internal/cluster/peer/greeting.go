package peer

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

const (
	magic             = "varve/1\n"
	maxChallengeBytes = 64
	maxGreetingBytes  = 64 << 10
	// GreetingTime bounds the opening of a connection.
	GreetingTime = 2 * time.Second
)

// A Greeting says what a connection is for. A connection opens in four steps: the dialer
// sends the magic string, the listener sends a random challenge, the dialer sends a
// Greeting with its proof, and the listener sends a welcome.
type Greeting struct {
	From    string `json:"from,omitempty"` // a node's name; empty for a person
	Purpose string `json:"purpose"`
	// Cluster and To, unless they are empty, must be the receiver's.
	Cluster string `json:"cluster,omitempty"`
	To      string `json:"to,omitempty"`
	Arg     string `json:"arg,omitempty"`
	Proof   []byte `json:"proof,omitempty"`
}

// A Refusal is a peer's reason for not doing what a greeting asked.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// A welcome is the reply to a Greeting.
type welcome[R any] struct {
	Refusal Refusal `json:"refusal,omitempty"`
	Report  R       `json:"report"`
}

// Dial connects to a peer and greets it, and returns the connection and the peer's
// report. ctx bounds only the opening of the connection.
func Dial[R any](ctx context.Context, s Security, addr string, g Greeting) (_ net.Conn, report R, err error) {
	if err := s.Allow(addr); err != nil {
		return nil, report, Refusal(err.Error())
	}
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, report, err
	}
	conn := socket
	if s.TLS != nil {
		config := s.TLS.Clone()
		config.ServerName, _, _ = net.SplitHostPort(addr) // Allow has checked the address.
		conn = tls.Client(socket, config)
	}
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
	var w welcome[R]
	if err = s.greet(conn, g); err == nil {
		err = readJSON(conn, &w)
	}
	if !stop() {
		err = ctx.Err()
	} else if err == nil && w.Refusal != "" {
		err = w.Refusal
	}
	if err != nil {
		_ = socket.Close() // The earlier error is the one to report.
		return nil, w.Report, fmt.Errorf("%s: %w", addr, err)
	}
	return conn, w.Report, nil
}

// greet is the dialer's side of the opening, up to the Greeting.
func (s Security) greet(conn net.Conn, g Greeting) error {
	if _, err := io.WriteString(conn, magic); err != nil {
		return err
	}
	challenge, err := ReadFrame(conn, nil, maxChallengeBytes)
	if err != nil {
		return fmt.Errorf("no greeting (is this a peer's port, and do both sides use TLS or neither?): %w", err)
	}
	g.Proof = s.proof(challenge)
	return writeJSON(conn, g)
}

// Accept reads and authenticates the greeting on a socket from a listener. Unless it
// fails, the caller must then call Welcome.
func (s Security) Accept(socket net.Conn) (conn net.Conn, g Greeting, err error) {
	conn = socket
	if s.TLS != nil {
		conn = tls.Server(socket, s.TLS)
	}
	var start [len(magic)]byte
	if err = conn.SetDeadline(time.Now().Add(GreetingTime)); err == nil {
		_, err = io.ReadFull(conn, start[:])
	}
	if err == nil && string(start[:]) != magic {
		err = errors.New("it is not a peer of this version, or it uses TLS where this node does not")
	}
	challenge := []byte(rand.Text())
	if err == nil {
		_, err = conn.Write(EndFrame(append(StartFrame(nil), challenge...)))
	}
	if err == nil {
		err = readJSON(conn, &g)
	}
	if err == nil && !hmac.Equal(g.Proof, s.proof(challenge)) {
		err = Welcome(conn, struct{}{}, errors.New("the passwords differ; give every node and command the same one"))
	}
	return conn, g, err
}

// Welcome answers a greeting with a report, and with the refusal if that is not nil. Its
// error includes the refusal.
func Welcome[R any](conn net.Conn, report R, refusal error) error {
	w := welcome[R]{Report: report}
	if refusal != nil {
		w.Refusal = Refusal(refusal.Error())
	}
	return errors.Join(refusal, conn.SetDeadline(time.Now().Add(GreetingTime)), writeJSON(conn, w), conn.SetDeadline(time.Time{}))
}

func writeJSON[T any](w io.Writer, value T) error {
	text, err := json.Marshal(value)
	if err == nil {
		_, err = w.Write(EndFrame(append(StartFrame(nil), text...)))
	}
	return err
}

func readJSON[T any](r io.Reader, value *T) error {
	text, err := ReadFrame(r, nil, maxGreetingBytes)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, value)
}
