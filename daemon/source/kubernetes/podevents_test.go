package kubernetes

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/client-go/dynamic"

	"shunt/daemon/workload/pods"
)

func TestAPodsFaultAndItsEndBecomeEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Source{events: newEvents(nil, Options{})}
		report := func(reason string, steered bool) {
			s.ReportPod(pods.Report{UID: "1", Namespace: "shop", Name: "web", Reason: reason, Steered: steered, Time: time.Now()})
		}
		want := func(when string, reasons ...string) {
			t.Helper()
			time.Sleep(settleTime)
			var got []string
			for key, due := range s.events.takeDue() {
				got = append(got, due.level+" "+due.reason+" "+due.kind+" "+due.name)
				s.events.settle(key, due.notice)
			}
			if !slices.Equal(got, reasons) {
				t.Errorf("%s: got %q, want %q", when, got, reasons)
			}
		}
		report("a moment's trouble", false)
		report("", true)
		want("mended at once")
		report("lasting trouble", false)
		want("not mended", "Warning NotSteered Pod web")
		want("still not mended")
		report("", true)
		want("mended", "Normal Steered Pod web")
		report("flickering trouble", false)
		want("it has begun", "Warning NotSteered Pod web")
		report("", true)
		report("flickering trouble", false)
		report("", true)
		want("it has ended twice", "Normal Steered Pod web")
		report("trouble with the API server too", false)
		want("it has begun again", "Warning NotSteered Pod web")
		report("", true)
		time.Sleep(settleTime)
		s.events.takeDue() // The server does not take it.
		report("trouble with the API server too", false)
		report("", true)
		want("it has ended after a lost Event", "Normal Steered Pod web")
		report("more trouble", false)
		want("again", "Warning NotSteered Pod web")
		report("", false)
		if want("deleted"); len(s.events.pending)+len(s.events.warned) != 0 {
			t.Errorf("left behind: %v, %v", s.events.pending, s.events.warned)
		}
	})
}

func TestAnEventIsGivenUpWithItsNamespace(t *testing.T) {
	terminating := apierrors.NewForbidden(schema.GroupResource{Resource: "events"}, "web", errors.New("it is being terminated"))
	terminating.ErrStatus.Details.Causes = []metav1.StatusCause{{Type: corev1.NamespaceTerminatingCause}}
	for refusal, wantPending := range map[error]int{
		terminating: 0,
		apierrors.NewNotFound(schema.GroupResource{Resource: "namespaces"}, "shop"): 0,
		apierrors.NewServiceUnavailable("later"):                                    1,
	} {
		synctest.Test(t, func(t *testing.T) {
			s := &Source{events: newEvents(refuser{err: refusal}, Options{Logger: slog.New(slog.DiscardHandler)})}
			go s.events.run(t.Context())
			s.ReportPod(pods.Report{UID: "1", Namespace: "shop", Name: "web", Reason: "trouble", Time: time.Now()})
			time.Sleep(2 * settleTime)
			synctest.Wait()
			if len(s.events.pending) != wantPending {
				t.Errorf("after %q, pending are %v", refusal, s.events.pending)
			}
		})
	}
}

// refuser is a client whose every Create fails.
type refuser struct {
	dynamic.NamespaceableResourceInterface
	err error
}

func (r refuser) Resource(schema.GroupVersionResource) dynamic.NamespaceableResourceInterface {
	return r
}

func (r refuser) Namespace(string) dynamic.ResourceInterface { return r }

func (r refuser) Create(context.Context, *unstructured.Unstructured, metav1.CreateOptions, ...string) (*unstructured.Unstructured, error) {
	return nil, r.err
}
