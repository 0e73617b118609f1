package tenure

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/client-go/rest"

	"shunt/daemon/internal/kubeconfig"
	"shunt/internal/apisim"
	"shunt/internal/kubetest"
	"shunt/test/harness"
)

const (
	podName = "shunt-abcde"
	setUID  = "first"
)

func newTenure(t *testing.T, config *rest.Config) *Tenure {
	tenure, err := New(Options{Config: config, Namespace: kubetest.Namespace, Pod: podName, Node: kubetest.Node, Log: slog.New(slog.DiscardHandler)})
	harness.Must(t, err)
	return tenure
}

// installed returns the Tenure of a pod whose watches are open.
func installed(t *testing.T) (*kubetest.Server, *Tenure) {
	api, err := kubetest.Start(t)
	harness.Must(t, err)
	api.Install(setUID)
	api.Put(kubetest.DaemonPod(podName, setUID, ""))
	config, err := kubeconfig.Load(api.Kubeconfig)
	harness.Must(t, err)
	tenure := newTenure(t, config)
	go tenure.Run(t.Context())
	harness.Eventually(t, func() error {
		return harness.Unless(api.Watches("serviceaccounts") == 1 && api.Watches("controllerrevisions") == 1, "the watches are not open")
	})
	return api, tenure
}

// answering returns the Tenure of a pod whose server gives every request one answer.
func answering(t *testing.T, status int, body string) *Tenure {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}))
	t.Cleanup(server.Close)
	return newTenure(t, &rest.Config{Host: server.URL})
}

func TestRemovalOrRestart(t *testing.T) {
	type server = kubetest.Server
	const restart, doubt = "restart", "doubt"
	put := func(kind, name, metadata, rest string) func(*server) {
		return func(api *server) { api.Put(kubetest.Object(kind, name, metadata, rest)) }
	}
	remove := func(kind, name string) func(*server) { return func(api *server) { api.Remove(kind, name) } }
	refuse := func(status int) func(*server) { return func(api *server) { api.Refuse(status) } }
	taint := func(effect string) func(*server) {
		return put("Node", kubetest.Node, "labels: {pool: a}", "spec: {taints: [{key: k, effect: "+effect+"}]}")
	}
	deletePod := func(api *server) { api.Put(kubetest.DaemonPod(podName, setUID, kubetest.Deleting)) }
	reinstall := func(api *server) { api.Install("second") }
	type steps = []func(*server)
	for name, c := range map[string]struct {
		steps steps
		want  string
	}{
		"the container is restarted": {nil, restart},
		"the pod is deleted":         {steps{deletePod}, restart},
		"by force":                   {steps{remove("Pod", podName)}, restart},
		"by force, with its token":   {steps{remove("Pod", podName), refuse(http.StatusUnauthorized)}, doubt},
		"with no permissions":        {steps{deletePod, refuse(http.StatusForbidden)}, doubt},
		"with the server failing":    {steps{deletePod, refuse(http.StatusServiceUnavailable)}, doubt},
		"with a 404 for no object":   {steps{deletePod, refuse(http.StatusNotFound)}, doubt},
		"its revision is pruned":     {steps{remove("ControllerRevision", kubetest.Revision), deletePod}, restart},
		"another kind of controller": {steps{put("Pod", podName, kubetest.Deleting+", ownerReferences: [{apiVersion: apps.kruise.io/v1, kind: DaemonSet, controller: true}]", "")}, restart},
		"an orphan is restarted":     {steps{put("Pod", podName, "", "")}, restart},
		"NoSchedule and a restart":   {steps{taint(noSchedule)}, restart},
		"the DaemonSet is replaced":  {steps{remove("DaemonSet", kubetest.Release), remove("ControllerRevision", kubetest.Revision), reinstall, deletePod}, restart},

		"helm uninstall":               {steps{(*server).Uninstall}, "service account"},
		"the permissions go first":     {steps{refuse(http.StatusForbidden), remove("DaemonSet", kubetest.Release), remove("ControllerRevision", kubetest.Revision)}, noDaemonSet},
		"only the DaemonSet":           {steps{remove("DaemonSet", kubetest.Release)}, noDaemonSet},
		"in the foreground":            {steps{put("DaemonSet", kubetest.Release, "uid: first, "+kubetest.Deleting, "")}, noDaemonSet},
		"replaced, for other nodes":    {steps{put("DaemonSet", kubetest.Release, "uid: second", "spec: {template: {spec: {nodeSelector: {pool: b}}}}")}, "nodeSelector"},
		"replaced, under NoSchedule":   {steps{reinstall, taint(noSchedule)}, "k:NoSchedule"},
		"reinstalled with a new token": {steps{(*server).Uninstall, remove("ControllerRevision", kubetest.Revision), reinstall, refuse(http.StatusUnauthorized)}, noDaemonSet},
		"uninstall=true":               {steps{put("DaemonSet", kubetest.Release, `uid: first, annotations: {shunt/uninstall: "true"}`, "")}, "set to uninstall"},
		"the namespace":                {steps{put("Namespace", kubetest.Namespace, kubetest.Deleting, "")}, "namespace"},
		"the Node":                     {steps{remove("Node", kubetest.Node)}, "Node has been deleted"},
		"an orphan is deleted":         {steps{put("Pod", podName, kubetest.Deleting, "")}, "no DaemonSet"},
		"a label":                      {steps{put("Node", kubetest.Node, "", "")}, "nodeSelector"},
		"NoExecute":                    {steps{taint(noExecute)}, "k:NoExecute"},
		"NoSchedule and a deletion":    {steps{taint(noSchedule), deletePod}, "k:NoSchedule"},
		"NoSchedule and a forced one":  {steps{taint(noSchedule), remove("Pod", podName)}, "k:NoSchedule"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			api, tenure := installed(t)
			for _, step := range c.steps {
				step(api)
			}
			harness.Eventually(t, func() error {
				got, err := tenure.Ask(t.Context())
				if err != nil {
					got = doubt
				} else if got == "" {
					got = restart
				}
				return harness.Unless(strings.Contains(got, c.want), "want %q, got %q and %v", c.want, got, err)
			})
		})
	}
}

func TestAwaitHearsOfADeletionThatComesLate(t *testing.T) {
	api, tenure := installed(t)
	api.Refuse(http.StatusForbidden)
	before, answer := len(api.Requests()), make(chan string)
	go func() {
		removal, _ := tenure.Await(t.Context())
		answer <- removal
	}()
	harness.Eventually(t, func() error { return harness.Unless(len(api.Requests()) > before, "it has not asked") })
	api.Remove("ServiceAccount", kubetest.Release)
	if removal := <-answer; removal == "" {
		t.Error("it was taken for a restart")
	}
}

func TestAwaitLooksTwiceForADaemonSet(t *testing.T) {
	replace := func(api *kubetest.Server) error {
		api.Install("second")
		return nil
	}
	for name, c := range map[string]struct {
		grace string
		// second is what happens as it looks again.
		second func(*kubetest.Server) error
		want   string
	}{
		"it is replaced":           {"45", replace, ""},
		"it stays away":            {"45", func(*kubetest.Server) error { return nil }, noDaemonSet},
		"the permissions go too":   {"45", func(*kubetest.Server) error { return apierrors.NewUnauthorized("") }, noDaemonSet},
		"there is no time to lose": {"2", replace, noDaemonSet},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			api, tenure := installed(t)
			api.Remove("DaemonSet", kubetest.Release)
			api.Put(kubetest.DaemonPod(podName, setUID, kubetest.Deleting+", deletionGracePeriodSeconds: "+c.grace))
			var looks atomic.Int32
			api.Gate(func(r *apisim.Request) error {
				if strings.Contains(r.Path, "/daemonsets/") && looks.Add(1) == 2 {
					return c.second(api)
				}
				return nil
			})
			if removal, doubt := tenure.Await(t.Context()); removal != c.want || doubt != nil {
				t.Errorf("got %q and %v", removal, doubt)
			}
		})
	}
}

// A new DaemonSet may find the revision of the one before it, which is then collected.
func TestOnlyItsOwnDaemonSetsRevisionIsEvidence(t *testing.T) {
	tenure := answering(t, http.StatusOK, `{"type": "DELETED", "object": {"metadata": {"ownerReferences": [{"uid": "earlier", "controller": true}]}}}`)
	for owner, want := range map[string]bool{"earlier": true, "later": false} {
		w := &witness{owner: owner}
		if harness.Must(t, tenure.follow(t.Context(), w, appsAPI, nil)); w.missing.Load() != want {
			t.Errorf("the revision of the %s DaemonSet is missing: %v", owner, !want)
		}
	}
}

func TestOnlyThePodIsReadAtTheStart(t *testing.T) {
	api, tenure := installed(t)
	if asked := api.Requests(); len(asked) != 3 {
		t.Errorf("want the pod and two watches, got %v", asked)
	}
	if grace, _ := tenure.Grace(); grace != 10*time.Minute {
		t.Errorf("the grace period is %v", grace)
	}
}

func TestAProxysPageIsNoEvidence(t *testing.T) {
	tenure := answering(t, http.StatusNotFound, "404 page not found")
	tenure.pod.Store(new(pod))
	if removal, doubt := tenure.Ask(t.Context()); removal != "" || doubt == nil {
		t.Errorf("got %q and %v", removal, doubt)
	}
}
