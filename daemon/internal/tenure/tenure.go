// Package tenure tells a daemon that is being stopped whether another will follow it on its node.
//
// The kubelet sends the same signal for a restart as for a removal, so the daemon asks the API
// server then, and never while it is idle. An uninstall takes its credentials away before that signal
// comes. For that case it watches two objects that go with the installation and otherwise never
// change, since an open watch outlives its permission. The DaemonSet itself is not watched: each
// change of its status would go to every node.
//
// Only evidence makes a removal. In doubt it is a restart, which keeps refusing what must be
// refused, and leaves the routing to the kernel's lease.
package tenure

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"path"
	"sync"
	"sync/atomic"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/client-go/rest"

	"shunt/daemon/internal/kubeapi"
)

const (
	// UninstallAnnotation, set to "true" on the DaemonSet, says that its pods are to clean their nodes.
	UninstallAnnotation = "shunt/uninstall"
	// Uninstalling is the removal that it makes.
	Uninstalling = "its DaemonSet is set to uninstall"
	// revisionLabel, after the name of a pod's DaemonSet, names the pod's ControllerRevision.
	revisionLabel = "controller-revision-hash"

	// patience is how long a doubt may last. An uninstall deletes its objects one after another.
	patience = 8 * time.Second
	// answerPatience bounds one round of questions.
	answerPatience = 4 * time.Second
	// replaceTime is how long a DaemonSet may be missing while it is replaced, as by "kubectl replace --force".
	replaceTime = 2 * time.Second
)

// Options name the daemon's own pod.
type Options struct {
	Config               *rest.Config
	Namespace, Pod, Node string
	Log                  *slog.Logger
}

// Tenure is safe for concurrent use.
type Tenure struct {
	Options
	api *kubeapi.Client
	// pod is as it was last read.
	pod               atomic.Pointer[pod]
	account, revision witness
	// news says that a witness has seen a deletion.
	news chan struct{}
}

// New does not connect.
func New(opts Options) (*Tenure, error) {
	api, err := kubeapi.New(opts.Config)
	if err != nil {
		return nil, err
	}
	return &Tenure{Options: opts, api: api, news: make(chan struct{}, 1)}, nil
}

// retries paces the requests that follow a failure.
func retries() wait.DelayFunc {
	return wait.Backoff{Duration: 500 * time.Millisecond, Factor: 2, Jitter: 1, Steps: math.MaxInt, Cap: 15 * time.Second}.DelayFunc()
}

// pause reports false if ctx ends first.
func pause(ctx context.Context, length time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(length):
		return true
	}
}

// Run reads the pod once, and then keeps the watches open until ctx ends.
func (t *Tenure) Run(ctx context.Context) {
	warn := t.warner()
	for delay := retries(); t.pod.Load() == nil; {
		briefly, cancel := context.WithTimeout(ctx, time.Minute)
		_, err := t.readPod(briefly)
		if cancel(); err != nil {
			if warn(err); !pause(ctx, delay()) {
				return
			}
		}
	}
	own := t.pod.Load()
	var watches sync.WaitGroup
	watches.Go(func() { t.watch(ctx, &t.account, t.pathOf(coreAPI, "serviceaccounts"), own.Spec.ServiceAccountName) })
	if owner, hash := own.Metadata.controller(), own.Metadata.Labels[revisionLabel]; isDaemonSet(owner) && hash != "" {
		t.revision.owner = owner.UID
		watches.Go(func() { t.watch(ctx, &t.revision, t.pathOf(appsAPI, "controllerrevisions"), owner.Name+"-"+hash) })
	}
	watches.Wait()
}

// warner returns a function that logs the first of the errors that will not pass by themselves.
// The source of rules tells of an API server that is away.
func (t *Tenure) warner() func(error) {
	var once sync.Once
	return func(err error) {
		if apierrors.IsForbidden(err) || apierrors.IsNotFound(err) {
			once.Do(func() {
				t.Log.Warn("an uninstall may be taken for a restart; check --own-pod and the chart's Role", "error", err)
			})
		}
	}
}

func (t *Tenure) pathOf(api string, rest ...string) string {
	return path.Join(api, "namespaces", t.Namespace, path.Join(rest...))
}

// readPod returns the last version of a pod that has been deleted by force, as one that is being deleted.
func (t *Tenure) readPod(ctx context.Context) (*pod, error) {
	own, err := kubeapi.Get[pod](ctx, t.api, t.pathOf(coreAPI, "pods", t.Pod), nil)
	if last := t.pod.Load(); apierrors.IsNotFound(err) && last != nil {
		gone := *last
		gone.Metadata.DeletionTimestamp = new(time.Now())
		return &gone, nil
	} else if err != nil {
		return nil, err
	}
	t.pod.Store(own)
	return own, nil
}

// Grace returns how long the kubelet lets the pod take to stop, if that is known.
func (t *Tenure) Grace() (grace time.Duration, known bool) {
	if own := t.pod.Load(); own != nil {
		for _, seconds := range []*int64{own.Metadata.DeletionGracePeriodSeconds, own.Spec.TerminationGracePeriodSeconds} {
			if seconds != nil {
				return time.Duration(*seconds) * time.Second, true
			}
		}
	}
	return 0, false
}

// Disowned reports whether the pod's service account has been deleted, so that no new request of its will be allowed.
func (t *Tenure) Disowned() bool { return t.account.missing.Load() }

// Await is Ask that waits a little for a doubt to clear.
func (t *Tenure) Await(ctx context.Context) (removal string, doubt error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for delay := retries(); ; {
		if removal, doubt = t.Ask(ctx); doubt == nil {
			return t.confirm(ctx, removal), nil
		}
		select {
		case <-t.news:
		case <-time.After(delay()):
		case <-ctx.Done():
			return "", doubt
		}
	}
}

// confirm looks once more for a DaemonSet that is gone, if the pod has time for that.
func (t *Tenure) confirm(ctx context.Context, removal string) string {
	if grace, _ := t.Grace(); removal == noDaemonSet && grace > patience && pause(ctx, replaceTime) {
		if again, doubt := t.Ask(ctx); doubt == nil {
			return again
		}
	}
	return removal
}

// Ask returns why no daemon will follow this one, or "" if one will, or why it cannot tell.
func (t *Tenure) Ask(ctx context.Context) (removal string, doubt error) {
	// The API server believes a token for some seconds more, but admits no new pod.
	const noAccount = "its service account has been deleted"
	if t.Disowned() {
		return noAccount, nil
	}
	ctx, cancel := context.WithTimeout(ctx, answerPatience)
	defer cancel()
	switch removal, doubt = t.inquire(ctx); {
	case doubt == nil:
		return removal, nil
	case t.Disowned():
		return noAccount, nil
	case t.revision.missing.Load():
		return noDaemonSet, nil
	}
	return "", doubt
}

const noDaemonSet = "its DaemonSet has been deleted"

func (t *Tenure) inquire(ctx context.Context) (removal string, err error) {
	own, err := t.readPod(ctx)
	if err != nil {
		return "", err
	}
	deleted, owner := own.Metadata.DeletionTimestamp != nil, own.Metadata.controller()
	if owner == nil && deleted {
		return "its pod is being deleted, and has no DaemonSet", nil
	} else if !isDaemonSet(owner) {
		return "", nil
	}

	// It may be a new one of that name, whose pod then follows this one.
	set, err := kubeapi.Get[daemonSet](ctx, t.api, t.pathOf(appsAPI, "daemonsets", owner.Name), nil)
	switch {
	case apierrors.IsNotFound(err), err == nil && set.Metadata.DeletionTimestamp != nil:
		return noDaemonSet, nil
	case err != nil:
		return "", err
	case set.Metadata.Annotations[UninstallAnnotation] == "true":
		return Uninstalling, nil
	}

	// A namespace's pods may be deleted before its DaemonSets.
	space, spaceErr := kubeapi.Get[namespace](ctx, t.api, t.pathOf(coreAPI), nil)
	if spaceErr == nil && space.Metadata.DeletionTimestamp != nil {
		return "its namespace is being deleted", nil
	}
	host, err := kubeapi.Get[node](ctx, t.api, path.Join(coreAPI, "nodes", t.Node), nil)
	if apierrors.IsNotFound(err) {
		return "its Node has been deleted", nil
	} else if err != nil {
		return "", err
	}
	if obstacle := set.Spec.Template.Spec.obstacle(host, deleted || set.Metadata.UID != owner.UID); obstacle != "" {
		return fmt.Sprint("the node has left the DaemonSet: ", obstacle), nil
	}
	return "", spaceErr
}
