//go:build unix

package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestKillUnderLoadLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var acknowledged [8]atomic.Int64
	for _, mode := range []string{"always", "periodic", "never", "always"} {
		p := serve(t, nil, "--db", dir, "--sync", mode, "--memory=4MiB")
		var wg sync.WaitGroup
		var total atomic.Int64
		for i := range acknowledged {
			c, key := p.dial(), strconv.Itoa(i)
			stored, err := c.Try("MGET", key, key+"-twin")
			require.NoError(t, err)
			n, _ := strconv.ParseInt(stored.Items[0].Text, 10, 64)
			require.GreaterOrEqual(t, max(n, 0), acknowledged[i].Load())
			require.Equal(t, stored.Items[0], stored.Items[1])
			wg.Go(func() {
				for c.Send([]string{"MULTI"}, []string{"INCR", key}, []string{"SET", "pad" + key, strings.Repeat("x", 900)}, []string{"INCR", key + "-twin"}, []string{"EXEC"}) == nil {
					for range 5 {
						if reply, err := c.Receive(); err == nil && reply.Kind == '*' {
							n, _ := strconv.ParseInt(reply.Items[0].Text, 10, 64)
							acknowledged[i].Store(n)
							total.Add(1)
						}
					}
				}
			})
		}
		require.Eventually(t, func() bool { return total.Load() > 1500 }, time.Minute, time.Millisecond)
		p.kill()
		wg.Wait()
	}
}

// certificate writes one for loopback, which is its own authority, and its key.
func certificate(t *testing.T) (certFile, keyFile string, roots *x509.CertPool) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	certDER, err1 := x509.CreateCertificate(rand.Reader, template, template, &key.PublicKey, key)
	keyDER, err2 := x509.MarshalPKCS8PrivateKey(key)
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})
	certFile, keyFile, roots = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem"), x509.NewCertPool()
	require.NoError(t, errors.Join(err1, err2, os.WriteFile(certFile, certPEM, 0o600),
		os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600)))
	require.True(t, roots.AppendCertsFromPEM(certPEM))
	return certFile, keyFile, roots
}

func fetch(t *testing.T, addr, path string) string {
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + addr + path)
	require.NoError(t, err)
	body, err := io.ReadAll(response.Body)
	require.NoError(t, errors.Join(err, response.Body.Close()))
	return string(body)
}

func TestGoRedisWorksOverTLSWithAPassword(t *testing.T) {
	t.Parallel()
	ctx, dir, passwordFile := t.Context(), t.TempDir(), filepath.Join(t.TempDir(), "password")
	require.NoError(t, os.WriteFile(passwordFile, []byte("\ufeffopen sesame\r\n"), 0o600))
	cert, key, roots := certificate(t)
	p := serve(t, nil, "--db", dir, "--password-file", passwordFile, "--tls-cert", cert, "--tls-key", key, "--metrics=127.0.0.1:0")
	for _, protocol := range []int{2, 3} {
		c := redis.NewClient(&redis.Options{Addr: p.addr, Password: "open sesame", Protocol: protocol, ClientName: "me", TLSConfig: &tls.Config{RootCAs: roots}})
		require.NoError(t, c.FlushAll(ctx).Err())
		require.NoError(t, c.Set(ctx, "a", 1, time.Hour).Err())
		assert.InDelta(t, time.Hour, c.TTL(ctx, "a").Val(), float64(time.Minute))
		assert.ErrorIs(t, c.Get(ctx, "b").Err(), redis.Nil)
		assert.ErrorIs(t, c.Watch(ctx, func(tx *redis.Tx) error {
			c.Incr(ctx, "a")
			_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error { return p.Del(ctx, "a").Err() })
			return err
		}, "a"), redis.TxFailedErr)
		_, err := c.Pipelined(ctx, func(p redis.Pipeliner) error {
			for i := range 500 {
				p.Set(ctx, fmt.Sprint("k", i), i, 0)
			}
			return nil
		})
		require.NoError(t, err)
		n := 0
		for range c.Scan(ctx, 0, "k*", 0).Iterator().Vals(ctx) {
			n++
		}
		assert.Equal(t, 500, n)
		assert.EqualValues(t, 2, c.Command(ctx).Val()["get"].Arity)
		assert.Equal(t, "me", c.ClientInfo(ctx).Val().Name)
		assert.Equal(t, "always", c.ConfigGet(ctx, "append*").Val()["appendfsync"])
		assert.Equal(t, "0", c.InfoMap(ctx).Item("Persistence", "loading"))
		require.NoError(t, c.Close())
	}
	assert.Equal(t, "ok\n", fetch(t, p.metrics, "/healthz"))
	assert.Contains(t, fetch(t, p.metrics, "/metrics"), `varve_commands_total{command="flushall"} 2`)
	fails(t, "in use", "get", "--db", dir, "a")
	p.terminate()
	assert.NotContains(t, p.logged(), "sesame")
	assert.Equal(t, "2", succeeds(t, "get", "--db", dir, "a"))
}

func TestRedisToolsWorkUnchanged(t *testing.T) {
	t.Parallel()
	needs(t, "redis-cli", "redis-tools")
	_, port, err := net.SplitHostPort(serve(t, nil, "--db", t.TempDir()).addr)
	require.NoError(t, err)
	run := func(stdin, tool string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), tool, append([]string{"-h", "127.0.0.1", "-p", port}, args...)...)
		cmd.Stdin = strings.NewReader(stdin)
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", out)
		return string(out)
	}
	var commands, keys string
	for i := range 300 {
		commands, keys = commands+fmt.Sprintf("SET k%03d \"a b\"\r\n", i), keys+fmt.Sprintf("k%03d\n", i)
	}
	assert.Contains(t, run(commands, "redis-cli", "--pipe"), "errors: 0, replies: 300")
	assert.Equal(t, keys, run("", "redis-cli", "--scan", "--pattern", "k*"))
	assert.Equal(t, "a b\n", run("", "redis-cli", "-3", "get", "k007"))
	out := run("", "redis-benchmark", "-q", "-n", "500", "-P", "4", "-r", "100", "-t", "ping,set,get,incr,mset")
	assert.Equal(t, 6, strings.Count(out, "requests per second"), out)
	assert.NotRegexp(t, "(?i)error|warning", out)
}

func TestBadServeFlagsTouchNothing(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "db")
	for want, args := range map[string][]string{
		"--allow-no-password":       {"--host=0.0.0.0"},
		"always, periodic or never": {"--sync=everysec"},
		"4MiB or more":              {"--memory=256"},
		"--password-file is empty":  {"--password-file="},
		"is empty; give it":         {"--tls-cert=", "--tls-key="},
		"out of range":              {"--port=99999"},
		`--port cannot be "six"`:    {"--port=six"},
		"--password-file":           {"--password-file", os.DevNull},
		"tls-key":                   {"--tls-cert=cert.pem"},
		"which --node gives":        {"--peers=a=127.0.0.1:1"},
		"NAME=HOST:PORT":            {"--node=a", "--peers=127.0.0.1:1"},
		"not among the peers":       {"--node=a", "--peers=b=127.0.0.1:1"},
		"mutual TLS":                {"--node=a", "--peers=a=127.0.0.1:1", "--peer-listen=0.0.0.0:0"},
		"leave --sync out":          {"--node=a", "--peers=a=127.0.0.1:1", "--sync=never"},
	} {
		fails(t, want, append([]string{"serve", "--port=0", "--db", dir}, args...)...)
	}
	assert.NoDirExists(t, dir)
}
