package signer

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spiffe/go-spiffe/v2/spiffeid"
	"golang.org/x/time/rate"
	"k8s.io/client-go/rest"

	"shunt/daemon/internal/kubeapi"
	"shunt/internal/identity"
)

const (
	// maxReviews and maxGrants bound the requests at each stage. Those that find no turn within queuePatience
	// are sent away, so that when all nodes ask at once, the work that is begun ends before its daemon gives up.
	maxReviews, maxGrants = 32, 8
	queuePatience         = 3 * time.Second
	// nodeRate and nodeBurst are each node's share of the calls to the API server.
	nodeRate, nodeBurst = 5, 50
	// answerPatience is shorter than a daemon's, which so learns the reason.
	answerPatience = 8 * time.Second
)

// Options configure a signer.
type Options struct {
	Config      *rest.Config
	TrustDomain spiffeid.TrustDomain
	Lifetime    time.Duration
	// Namespace holds the daemons' service account, the CA's Secret and the roots' ConfigMap, which have these names.
	Namespace                    string
	DaemonAccount, Secret, Roots string
	// CreateCA makes the Secret if there is none.
	CreateCA bool
	Log      *slog.Logger
}

type server struct {
	Options
	api *kubeapi.Client
	// reviews and grants hold a token for each request at that stage.
	reviews, grants chan struct{}
	// signing is nil until the CA has been read.
	signing atomic.Pointer[signing]

	mu     sync.Mutex
	shares map[string]*rate.Limiter
}

// Serve signs on a listener until ctx ends. It completes no handshake before it has its CA.
func Serve(ctx context.Context, listener net.Listener, opts Options) error {
	api, err := kubeapi.New(opts.Config)
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	s := &server{Options: opts, api: api, reviews: make(chan struct{}, maxReviews), grants: make(chan struct{}, maxGrants), shares: map[string]*rate.Limiter{}}
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+signPath, s.handle)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	service := &http.Server{
		Handler: mux, ReadTimeout: 2 * answerPatience, WriteTimeout: 2 * answerPatience, IdleTimeout: answerPatience, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelDebug),
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	tasks.Go(func() { s.keepAuthority(ctx) })
	tasks.Go(func() {
		<-ctx.Done()
		briefly, cancel := context.WithTimeout(context.WithoutCancel(ctx), answerPatience)
		defer cancel()
		_ = service.Shutdown(briefly) // A daemon that is cut off asks again.
	})
	err = service.Serve(tls.NewListener(listener, &tls.Config{MinVersion: tls.VersionTLS13, GetCertificate: s.ownCertificate}))
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// allow takes one call from a node's share, so that one node cannot use up the signer or the API server.
func (s *server) allow(node string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.shares[node] == nil {
		s.shares[node] = rate.NewLimiter(nodeRate, nodeBurst)
	}
	return s.shares[node].Allow()
}

func (s *server) forgetIdleNodes() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for node, share := range s.shares {
		if share.Tokens() >= nodeBurst {
			delete(s.shares, node)
		}
	}
}

func (s *server) handle(w http.ResponseWriter, r *http.Request) {
	result, err := s.answer(w, r)
	if err == nil {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result)
		return
	}
	s.Log.Warn("refused a request", "from", r.RemoteAddr, "error", err)
	if refused, ok := errors.AsType[*refusal](err); ok {
		http.Error(w, refused.text, refused.code)
	} else {
		http.Error(w, "the signer cannot ask the API server; its log says why", http.StatusServiceUnavailable)
	}
}

func (s *server) answer(w http.ResponseWriter, r *http.Request) (*answer, error) {
	ctx, cancel := context.WithTimeout(r.Context(), answerPatience)
	defer cancel()
	queueing, stop := context.WithTimeout(ctx, queuePatience)
	defer stop()
	node, err := inTurn(queueing, s.reviews, func() (string, error) { return s.nodeOf(ctx, r) })
	if err != nil {
		return nil, err
	}
	if !s.allow(node) {
		return nil, refuse(http.StatusTooManyRequests, "the node %s asks too often", node)
	}
	var asked request
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxRequest)).Decode(&asked); err != nil {
		return nil, refuse(http.StatusBadRequest, "the request cannot be read: %v", err)
	}
	if len(asked.Certificates) > identity.MaxBatch {
		return nil, refuse(http.StatusBadRequest, "a request may have %d names at most", identity.MaxBatch)
	}
	return inTurn(queueing, s.grants, func() (*answer, error) { return s.grant(ctx, node, asked) })
}

// inTurn waits for a turn until ctx ends. A free one is taken even then, since the API server may have been what was slow.
func inTurn[T any](ctx context.Context, turns chan struct{}, work func() (T, error)) (none T, _ error) {
	select {
	case turns <- struct{}{}:
	default:
		select {
		case turns <- struct{}{}:
		case <-ctx.Done():
			return none, refuse(http.StatusServiceUnavailable, "the signer is too busy")
		}
	}
	defer func() { <-turns }()
	return work()
}

func (s *server) grant(ctx context.Context, node string, asked request) (*answer, error) {
	var wanted []account
	for _, wish := range asked.Certificates {
		if _, a, err := s.parseName(wish.Name); err == nil {
			wanted = append(wanted, a)
		}
	}
	present, err := s.accountsOn(ctx, node, wanted)
	if err != nil {
		return nil, err
	}
	authority := s.signing.Load().authority
	result := &answer{Issuer: authority.Edition(), Certificates: make([]grant, len(asked.Certificates))}
	for i, wish := range asked.Certificates {
		if chain, err := s.sign(authority, wish, node, present); err != nil {
			s.Log.Warn("refused a certificate", "node", node, "identity", wish.Name, "error", err)
			result.Certificates[i].Error = err.Error()
		} else {
			s.Log.Info("signed", "node", node, "identity", wish.Name, "serial", chain[0].SerialNumber.Text(16), "expires", chain[0].NotAfter)
			result.Certificates[i].Chain = string(identity.EncodeCertificates(chain...))
		}
	}
	return result, nil
}

func (s *server) parseName(name string) (spiffeid.ID, account, error) {
	id, err := spiffeid.FromString(name)
	namespace, serviceAccount, ok := identity.Account(id)
	if err != nil || !ok || !id.MemberOf(s.TrustDomain) {
		return id, account{}, fmt.Errorf("only names of the form %s/ns/NAMESPACE/sa/ACCOUNT are signed", s.TrustDomain.IDString())
	}
	return id, account{namespace, serviceAccount}, nil
}

func (s *server) sign(authority *identity.Authority, w wish, node string, present map[account]bool) ([]*x509.Certificate, error) {
	id, a, err := s.parseName(w.Name)
	if err != nil {
		return nil, err
	}
	if !present[a] {
		return nil, fmt.Errorf("the node %s has no live pod with the service account %s/%s", node, a.namespace, a.name)
	}
	csr, err := x509.ParseCertificateRequest(w.CSR)
	if err != nil {
		return nil, fmt.Errorf("the certificate request cannot be read: %w", err)
	}
	key, ok := csr.PublicKey.(*ecdsa.PublicKey)
	if !ok || key.Curve != elliptic.P256() {
		return nil, errors.New("the key must be of ECDSA P-256")
	}
	if err := csr.CheckSignature(); err != nil {
		return nil, fmt.Errorf("the certificate request is not signed by its key: %w", err)
	}
	return authority.Sign(id, key, s.Lifetime)
}
