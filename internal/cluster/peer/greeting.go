package peer

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"time"
)

const (
	magic            = "varve/1\n"
	maxGreetingBytes = 64 << 10
	// GreetingTime bounds the opening of a connection.
	GreetingTime = 2 * time.Second
)

// Security is how peers know each other. With TLS it is by their certificates.
// Without, they must be on loopback, and prove that they have the clients'
// password, which another user of the machine could otherwise go round.
type Security struct {
	TLS      *tls.Config
	Password string
}

// LoadTLS returns the settings for peers whose certificates come from one authority.
func LoadTLS(caFile, certFile, keyFile string) (*tls.Config, error) {
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, err
	}
	ca, err := os.ReadFile(caFile)
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(ca) {
		return nil, fmt.Errorf("%s holds no certificate in PEM", caFile)
	}
	return &tls.Config{
		Certificates: []tls.Certificate{pair}, RootCAs: pool, ClientCAs: pool,
		ClientAuth: tls.RequireAndVerifyClientCert, MinVersion: tls.VersionTLS13,
	}, nil
}

// Allow returns an error for an address that may not be used.
func (s Security) Allow(addr string) error {
	host, _, err := net.SplitHostPort(addr)
	if err == nil && s.TLS == nil && host != "localhost" && !net.ParseIP(host).IsLoopback() {
		err = fmt.Errorf("%s is beyond loopback, where peers need mutual TLS; pass --peer-ca, --peer-cert and --peer-key", addr)
	}
	return err
}

func (s Security) proof(challenge []byte) []byte {
	if s.TLS != nil {
		return nil
	}
	mac := hmac.New(sha256.New, []byte(s.Password))
	mac.Write(challenge)
	return mac.Sum(nil)
}

// A Greeting says what a connection is for.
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

type welcome[R any] struct {
	Refusal Refusal `json:"refusal,omitempty"`
	Report  R       `json:"report"`
}

// Dial connects and greets, within ctx. Unless it fails, the peer's report is returned.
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
		config.ServerName, _, _ = net.SplitHostPort(addr) // Allow has checked it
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
		_ = socket.Close() // err says more
		return nil, w.Report, fmt.Errorf("%s: %w", addr, err)
	}
	return conn, w.Report, nil
}

func (s Security) greet(conn net.Conn, g Greeting) error {
	if _, err := io.WriteString(conn, magic); err != nil {
		return err
	}
	challenge, err := ReadFrame(conn, nil, 64)
	if err != nil {
		return fmt.Errorf("no greeting (is this a peer's port, and do both sides use TLS or neither?): %w", err)
	}
	g.Proof = s.proof(challenge)
	return writeJSON(conn, g)
}

// Accept reads the greeting of a connection that a listener has given. The caller
// then calls Welcome.
func (s Security) Accept(socket net.Conn) (conn net.Conn, g Greeting, err error) {
	if conn = socket; s.TLS != nil {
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

// Welcome answers a greeting, and returns the refusal if there is one.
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

const lengthBytes = 4

// StartFrame empties buf for a frame. Append to it, and call EndFrame.
func StartFrame(buf []byte) []byte { return append(buf[:0], make([]byte, lengthBytes)...) }

// EndFrame returns the frame, ready to be written.
func EndFrame(frame []byte) []byte {
	binary.BigEndian.PutUint32(frame, uint32(len(frame)-lengthBytes))
	return frame
}

// ReadFrame returns what a frame holds, in buf if that has room. It takes memory
// only as bytes arrive, and reads nothing past the frame.
func ReadFrame(r io.Reader, buf []byte, maxBytes int) ([]byte, error) {
	buf = StartFrame(buf)
	if _, err := io.ReadFull(r, buf); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(buf)
	if int64(size) > int64(maxBytes) {
		return nil, fmt.Errorf("a frame of %d bytes is over the limit of %d", size, maxBytes)
	}
	for buf = buf[:0]; len(buf) < int(size); {
		n := min(int(size)-len(buf), max(len(buf), 64<<10))
		buf = slices.Grow(buf, n)[:len(buf)+n]
		if _, err := io.ReadFull(r, buf[len(buf)-n:]); err != nil {
			return nil, err
		}
	}
	return buf, nil
}
