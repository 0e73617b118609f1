package kubernetes

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"

	"shunt/config/model"
)

const (
	// settleTime lets objects that are applied together all arrive before one is called incomplete.
	settleTime  = 2 * time.Second
	retryTime   = 30 * time.Second
	postTimeout = 10 * time.Second
	// maxMessage is the API server's limit for an Event's note.
	maxMessage = 1024
)

// subject is an object that an Event can be about.
type subject struct {
	resource
	namespace, name string
	uid             types.UID
	generation      int64
}

// events turns diagnostics and pods' faults into Events. Every node derives the same
// name for one problem with one version of an object, so the cluster gets it once.
type events struct {
	client dynamic.Interface
	opts   Options

	mu       sync.Mutex
	subjects map[string]subject // By input name.
	pending  map[string]*notice
	// warned has the pods whose last Event told of a fault.
	warned map[string]bool
}

// The types of Event.
const (
	normal  = "Normal"
	warning = "Warning"
)

// notice is an Event that is yet to be recorded.
type notice struct {
	// about is nil for an input, whose subject is tracked.
	about                  *subject
	level, reason, message string
	// occasion tells apart Events that say the same about one version of an object.
	occasion string
	due      time.Time
}

func newEvents(client dynamic.Interface, opts Options) *events {
	return &events{client: client, opts: opts, subjects: map[string]subject{}, pending: map[string]*notice{}, warned: map[string]bool{}}
}

func (e *events) track(input string, about subject) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.subjects[input] = about
}

func (e *events) forget(input string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.subjects, input)
	delete(e.pending, input)
}

func (e *events) report(input string, diagnostics model.Diagnostics) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.pending, input)
	if len(diagnostics) == 0 {
		return
	}
	n := &notice{level: warning, reason: "RuleWarning", due: time.Now().Add(settleTime + rand.N(settleTime))}
	var lines []string
	if diagnostics.HasErrors() {
		n.reason, lines = "RuleRejected", []string{"This version is not in force."}
	}
	for _, d := range diagnostics {
		d.Origin = model.Origin{}
		lines = append(lines, d.String())
	}
	n.message, e.pending[input] = strings.Join(lines, "\n"), n
}

func (e *events) run(ctx context.Context) {
	ticker := time.NewTicker(settleTime / 4)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for input, due := range e.takeDue() {
			err := e.create(ctx, due)
			if err == nil || apierrors.IsAlreadyExists(err) || isNamespaceGone(err) || ctx.Err() != nil {
				e.settle(input, due.notice)
			} else {
				e.opts.Logger.Warn("cannot record an Event", "object", input, "error", err)
			}
		}
	}
}

func isNamespaceGone(err error) bool {
	return apierrors.IsNotFound(err) || apierrors.HasStatusCause(err, "NamespaceTerminating")
}

type dueEvent struct {
	subject
	*notice
}

// takeDue returns the notices to record now. Each comes due again unless it is settled.
func (e *events) takeDue() map[string]dueEvent {
	e.mu.Lock()
	defer e.mu.Unlock()
	due := map[string]dueEvent{}
	for input, p := range e.pending {
		about, known := e.subjects[input]
		if p.about != nil {
			about, known = *p.about, true
		}
		if !known || time.Now().Before(p.due) {
			continue
		}
		p.due, due[input] = time.Now().Add(retryTime), dueEvent{about, p}
		if p.about != nil && p.level == warning {
			e.warned[input] = true
		}
	}
	return due
}

func (e *events) settle(input string, p *notice) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.pending[input] != p {
		return
	}
	if delete(e.pending, input); p.level == normal {
		delete(e.warned, input)
	}
}

type eventDocument struct {
	metav1.TypeMeta `json:",inline"`
	Metadata        metav1.ObjectMeta `json:"metadata"`
	InvolvedObject  struct {
		metav1.TypeMeta `json:",inline"`
		Namespace       string    `json:"namespace"`
		Name            string    `json:"name"`
		UID             types.UID `json:"uid"`
	} `json:"involvedObject"`
	Type           string            `json:"type"`
	Reason         string            `json:"reason"`
	Message        string            `json:"message"`
	Source         map[string]string `json:"source"`
	FirstTimestamp metav1.Time       `json:"firstTimestamp"`
	LastTimestamp  metav1.Time       `json:"lastTimestamp"`
	Count          int32             `json:"count"`
}

func (e *events) create(ctx context.Context, due dueEvent) error {
	event := eventDocument{
		TypeMeta: metav1.TypeMeta{APIVersion: "v1", Kind: "Event"}, Type: due.level, Reason: due.reason, Count: 1,
		Source:         map[string]string{"component": "shunt", "host": e.opts.NodeName},
		FirstTimestamp: metav1.Now(), LastTimestamp: metav1.Now(),
	}
	event.Message = strings.ToValidUTF8(due.message[:min(len(due.message), maxMessage)], "")

	about := &event.InvolvedObject
	about.APIVersion, about.Kind = due.GroupVersion().String(), due.kind
	about.Namespace, about.Name, about.UID = due.namespace, due.name, due.uid
	const maxPrefix = 200
	sum := xxhash.Sum64String(fmt.Sprint(due.uid, due.generation, event.Message) + due.occasion)
	event.Metadata.Name = fmt.Sprintf("%s.shunt-%016x", strings.TrimRight(due.name[:min(len(due.name), maxPrefix)], ".-"), sum)

	fields, err := runtime.DefaultUnstructuredConverter.ToUnstructured(&event)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, postTimeout)
	defer cancel()
	client := e.client.Resource(core("events", "Event").GroupVersionResource).Namespace(cmp.Or(about.Namespace, metav1.NamespaceDefault))
	_, err = client.Create(ctx, &unstructured.Unstructured{Object: fields}, metav1.CreateOptions{})
	return err
}

// WarnOfNode records an Event on this node at once, and tries only once. The source need not be running.
func (s *Source) WarnOfNode(ctx context.Context, reason, message string) error {
	// The kubelet gives the name as the UID too, and kubectl looks for that.
	node := subject{resource: core("nodes", "Node"), name: s.opts.NodeName, uid: types.UID(s.opts.NodeName)}
	return s.events.create(ctx, dueEvent{node, &notice{level: warning, reason: reason, message: message, occasion: fmt.Sprint(time.Now().UnixNano())}})
}
