package peer

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
)

// Security is how peers authenticate each other. With TLS, they do so by their
// certificates. Without it they must be on loopback, and must prove that they have the
// clients' password. Otherwise another user of the machine could bypass that password by
// connecting as a peer.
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

// Allow refuses an address beyond loopback, unless TLS is in use.
func (s Security) Allow(addr string) error {
	host, _, err := net.SplitHostPort(addr)
	if err == nil && s.TLS == nil && host != "localhost" && !net.ParseIP(host).IsLoopback() {
		err = fmt.Errorf("%s is beyond loopback, where peers need mutual TLS; pass --peer-ca, --peer-cert and --peer-key", addr)
	}
	return err
}

// proof returns the HMAC of a challenge under the password, or nil if TLS makes it
// needless.
func (s Security) proof(challenge []byte) []byte {
	if s.TLS != nil {
		return nil
	}
	mac := hmac.New(sha256.New, []byte(s.Password))
	mac.Write(challenge)
	return mac.Sum(nil)
}
