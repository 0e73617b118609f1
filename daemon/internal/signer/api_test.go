package signer

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"k8s.io/client-go/rest"
)

// fakeAPI stands in for the API server. test/kube has the real one.
//
// A token is USER,AUDIENCE,POD,NODE. It keeps one Secret and one ConfigMap, and ignores namespaces.
type fakeAPI struct {
	config *rest.Config

	mu sync.Mutex
	// cached and fresh are the pods in its cache, and those that are not there yet, by field selector.
	cached, fresh map[string][]string
	objects       map[string]json.RawMessage
	changed       chan struct{}
	calls         int
	// slow holds up the lists for as long as it is locked.
	slow sync.RWMutex
}

func newFakeAPI(t *testing.T) *fakeAPI {
	a := &fakeAPI{cached: map[string][]string{}, fresh: map[string][]string{}, objects: map[string]json.RawMessage{}, changed: make(chan struct{})}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /apis/authentication.k8s.io/v1/tokenreviews", a.review)
	mux.HandleFunc("GET /api/v1/pods", a.list)
	mux.HandleFunc("GET /api/v1/namespaces/{namespace}/pods", a.list)
	mux.HandleFunc("GET /api/v1/namespaces/{namespace}/configmaps", a.watch)
	mux.HandleFunc("/api/v1/namespaces/{namespace}/{resource}/{name}", a.object)
	server := httptest.NewUnstartedServer(mux)
	server.EnableHTTP2 = true
	server.StartTLS()
	t.Cleanup(server.Close)
	a.config = &rest.Config{Host: server.URL, TLSClientConfig: rest.TLSClientConfig{Insecure: true}}
	return a
}

func (a *fakeAPI) locked(f func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	f()
}

func podText(node, namespace, account, phase, moreMetadata string) string {
	return fmt.Sprintf(`{"metadata": {"namespace": %q %s}, "spec": {"nodeName": %q, "serviceAccountName": %q}, "status": {"phase": %q}}`,
		namespace, moreMetadata, node, account, phase)
}

func (a *fakeAPI) addPod(node, account, phase, moreMetadata string) {
	a.locked(func() {
		a.cached["spec.nodeName="+node] = append(a.cached["spec.nodeName="+node], podText(node, "shop", account, phase, moreMetadata))
	})
}

func (a *fakeAPI) review(w http.ResponseWriter, r *http.Request) {
	a.locked(func() { a.calls++ })
	var review tokenReview
	_ = json.NewDecoder(r.Body).Decode(&review)
	if parts := strings.Split(review.Spec.Token, ","); len(parts) == 4 {
		// As an authenticator does that knows nothing of audiences.
		review.Status.Authenticated, review.Status.User.Username, review.Status.Audiences = true, "system:serviceaccount:"+parts[0], parts[1:2]
		review.Status.User.Extra = map[string][]string{}
		for key, value := range map[string]string{"pod-name": parts[2], "pod-uid": parts[2], "node-name": parts[3]} {
			if value != "" {
				review.Status.User.Extra["authentication.kubernetes.io/"+key] = []string{value}
			}
		}
	}
	w.WriteHeader(http.StatusCreated)
	_ = json.NewEncoder(w).Encode(review)
}

func (a *fakeAPI) list(w http.ResponseWriter, r *http.Request) {
	a.slow.RLock()
	defer a.slow.RUnlock()
	var pods []string
	a.locked(func() {
		a.calls++
		if pods = append(pods, a.cached[r.FormValue("fieldSelector")]...); r.FormValue("resourceVersion") == "" {
			pods = append(pods, a.fresh[r.FormValue("fieldSelector")]...)
		}
	})
	fmt.Fprintf(w, `{"items": [%s]}`, strings.Join(pods, ","))
}

// put takes the lock's holder.
func (a *fakeAPI) put(resource string, object json.RawMessage) {
	a.objects[resource] = object
	close(a.changed)
	a.changed = make(chan struct{})
}

func (a *fakeAPI) object(w http.ResponseWriter, r *http.Request) {
	refuse := func(code int, reason string) {
		w.WriteHeader(code)
		fmt.Fprintf(w, `{"kind": "Status", "code": %d, "reason": %q, "details": {"name": "x"}}`, code, reason)
	}
	var body json.RawMessage
	_ = json.NewDecoder(r.Body).Decode(&body)
	a.mu.Lock()
	defer a.mu.Unlock()
	switch stored := a.objects[r.PathValue("resource")]; {
	case r.Method == http.MethodGet && stored == nil:
		refuse(http.StatusNotFound, "NotFound")
	case r.Method == http.MethodGet:
		_, _ = w.Write(stored)
	case stored != nil && r.FormValue("force") == "":
		refuse(http.StatusConflict, "Conflict")
	default:
		a.put(r.PathValue("resource"), body)
		_, _ = w.Write(body)
	}
}

func (a *fakeAPI) watch(w http.ResponseWriter, r *http.Request) {
	for {
		var changed chan struct{}
		var roots json.RawMessage
		if a.locked(func() { changed, roots = a.changed, a.objects["configmaps"] }); roots != nil {
			fmt.Fprintf(w, `{"type": "MODIFIED", "object": %s}`, roots)
		}
		_ = http.NewResponseController(w).Flush()
		select {
		case <-changed:
		case <-r.Context().Done():
			return
		}
	}
}
