package e2e

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"shunt/internal/identity/identitytest"
	"shunt/test/harness"
)

func TestFetchedKeysOutlastTheDaemon(t *testing.T) {
	n, encode := shop(t), base64.RawURLEncoding.EncodeToString
	public, private, err := ed25519.GenerateKey(nil)
	harness.Must(t, err)
	signed := encode([]byte(`{"alg": "EdDSA"}`)) + "." + encode([]byte(`{"iss": "login", "sub": "ann"}`))
	token := signed + "." + encode(ed25519.Sign(private, []byte(signed)))
	var down atomic.Bool
	n.Serve("127.0.0.1:8600", http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if down.Load() {
			http.Error(w, "down", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintf(w, `{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": %q}]}`, encode(public))
	}))
	n.Write("gateway.yaml", harness.Istio("Gateway", "front", "{servers: [{port: {number: 8088, name: http, protocol: HTTP}, hosts: ['*']}]}")+
		harness.Istio("VirtualService", "front", "{hosts: ['*'], gateways: [front], http: [{route: [{destination: {host: web.test, subset: s1}}]}]}"))
	n.Write("login.yaml", "{apiVersion: security.istio.io/v1, kind: RequestAuthentication, metadata: {name: login, namespace: istio-system},"+
		" spec: {jwtRules: [{issuer: login, jwksUri: 'http://127.0.0.1:8600/keys', timeout: 60s, presence: REQUIRED}]}}")
	flags := []string{"--identity=ca", "--identity-dir", identitytest.NewCA(t).Write(t, filepath.Join(n.Dir, "ca"))}
	expect := func() {
		t.Helper()
		expectCurl(t, n, "v1", "-H", "Authorization: Bearer "+token, "http://10.5.0.1:8088")
		expectCurl(t, n, "Jwt", "-H", "Authorization: Bearer "+signed+".AAAA", "http://10.5.0.1:8088")
	}

	first := n.Start(flags...)
	expect()
	down.Store(true)
	daemon := n.Start(flags...)
	first.Succeeds()
	expect()
	daemon.End(syscall.SIGTERM)
	daemon = n.Start(flags...)
	expect()
	daemon.End(syscall.SIGTERM)
	n.Shunt("cleanup")
	if _, err := os.Stat(filepath.Join(n.RunDir, "keys")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the keys are left after a cleanup: %v", err)
	}
}
