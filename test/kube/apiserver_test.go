package kube

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"sigs.k8s.io/yaml"
)

const (
	apiHost, apiPort = "10.0.0.1", "6443"
	apiURL           = "https://" + apiHost + ":" + apiPort
	adminToken       = "admin"
	gatewayHost      = "shop.example"
)

// apiServer is kube-apiserver with its etcd.
type apiServer struct {
	dir string
	// cert and key are those of the server, and of the gateways.
	cert, key string
	roots     *x509.CertPool
	client    *http.Client
	server    *process
}

func newAPIServer(t *testing.T) *apiServer {
	a := &apiServer{dir: memoryDir(t, "tmpfs"), roots: x509.NewCertPool()}
	a.cert, a.key = selfSigned(t)
	a.roots.AppendCertsFromPEM([]byte(a.cert))
	a.client = &http.Client{Timeout: patience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: a.roots}}}
	write(t, a.dir+"/cert", a.cert)
	write(t, a.dir+"/key", a.key)
	write(t, a.dir+"/tokens", adminToken+",admin,admin,system:masters\n")
	write(t, a.dir+"/kubeconfig", kubeconfig(a.dir+"/cert", adminToken))
	showOnFailure(t, a.dir+"/log", 5)
	etcd := spawn(t, a.dir+"/log", tools+"server", "--data-dir="+a.dir+"/etcd", "--log-level=error")
	t.Cleanup(func() { a.stop(); etcd.stop(syscall.SIGKILL) })
	a.start(t)
	return a
}

func kubeconfig(caFile, token string) string {
	return fmt.Sprintf(`apiVersion: v1
kind: Config
current-context: c
contexts: [{name: c, context: {cluster: c, user: u}}]
clusters: [{name: c, cluster: {server: %q, certificate-authority: %q}}]
users: [{name: u, user: {token: %q}}]`, apiURL, caFile, token)
}

func selfSigned(t *testing.T) (cert, key string) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true,
		IPAddresses: []net.IP{net.ParseIP(apiHost)}, DNSNames: []string{gatewayHost},
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	must(t, err)
	keyDER, err := x509.MarshalECPrivateKey(private)
	must(t, err)
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return encode("CERTIFICATE", certDER), encode("EC PRIVATE KEY", keyDER)
}

func (a *apiServer) start(t *testing.T) {
	a.server = spawn(t, a.dir+"/log", tools+"kube-apiserver", "--etcd-servers=http://127.0.0.1:2379",
		"--bind-address="+apiHost, "--advertise-address="+apiHost, "--secure-port="+apiPort,
		"--tls-cert-file="+a.dir+"/cert", "--tls-private-key-file="+a.dir+"/key", "--token-auth-file="+a.dir+"/tokens",
		"--service-account-key-file="+a.dir+"/key", "--service-account-signing-key-file="+a.dir+"/key", "--service-account-issuer="+apiURL,
		"--authorization-mode=RBAC", "--service-cluster-ip-range=10.96.0.0/16,fd00:96::/112",
		"--disable-admission-plugins=ServiceAccount") // No controller makes the namespaces' default accounts.
	eventually(t, func() error {
		if !a.server.running() {
			t.Fatal("the API server has ended")
		}
		_, err := a.request(adminToken, http.MethodGet, "/readyz", "")
		return err
	})
}

func (a *apiServer) stop() {
	if a.server != nil {
		a.server.stop(syscall.SIGKILL)
	}
}

func (a *apiServer) request(token, method, path, body string) ([]byte, error) {
	request, err := http.NewRequest(method, apiURL+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	if request.Header.Set("Content-Type", "application/json"); method == http.MethodPatch {
		request.Header.Set("Content-Type", "application/apply-patch+yaml")
	}
	response, err := a.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode >= http.StatusMultipleChoices {
		return nil, fmt.Errorf("%s %s: %s: %s", method, path, response.Status, answer)
	}
	return answer, err
}

// call sends the administrator's request.
func call[T any](t *testing.T, a *apiServer, method, path, body string) (answer T) {
	t.Helper()
	data, err := a.request(adminToken, method, path, body)
	must(t, err)
	must(t, json.Unmarshal(data, &answer))
	return answer
}

// object has the fields that the tests read of any object.
type object struct {
	APIVersion, Kind string
	Metadata         struct{ Name, Namespace, UID string }
	Spec             struct{ ClusterIPs []string }
}

func (o *object) path() string {
	path := "/apis/" + o.APIVersion
	if o.APIVersion == "v1" {
		path = "/api/v1"
	}
	if o.Metadata.Namespace != "" {
		path += "/namespaces/" + o.Metadata.Namespace
	}
	return path + "/" + strings.ToLower(o.Kind) + "s/" + o.Metadata.Name
}

const applyQuery = "?fieldManager=test&force=true&fieldValidation=Strict"

// apply applies the YAML documents on the server's side, and returns the last as it was stored.
func (a *apiServer) apply(t *testing.T, format string, args ...any) object {
	t.Helper()
	return a.applyWith(t, applyQuery, fmt.Sprintf(format, args...))
}

// applyWith adds a suffix to each object's path.
func (a *apiServer) applyWith(t *testing.T, suffix, documents string) (last object) {
	t.Helper()
	for text := range strings.SplitSeq(documents, "\n---\n") {
		var o object
		if must(t, yaml.Unmarshal([]byte(text), &o)); o.Kind != "" {
			last = call[object](t, a, http.MethodPatch, o.path()+suffix, text)
		}
	}
	return last
}

func (a *apiServer) remove(t *testing.T, o object) {
	t.Helper()
	call[struct{}](t, a, http.MethodDelete, o.path()+"?gracePeriodSeconds=0", "")
}

// installCRDs returns once their resources are served.
func (a *apiServer) installCRDs(t *testing.T, documents string, lists ...string) {
	a.applyWith(t, applyQuery, documents)
	for _, list := range lists {
		eventually(t, func() error {
			_, err := a.request(adminToken, http.MethodGet, list, "")
			return err
		})
	}
}
