package tenure

import (
	"context"
	"encoding/json"
	"net/url"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/fields"
	"k8s.io/apimachinery/pkg/watch"
)

// witness is what a watch has seen of one object.
type witness struct {
	// missing says that it has been deleted, and not made again.
	missing atomic.Bool
	// owner, if set, is the UID of its controller. After a reinstall, another's object may have the same name.
	owner string
}

// watch keeps one open on the object with a name, until ctx ends.
func (t *Tenure) watch(ctx context.Context, w *witness, collection, name string) {
	query := url.Values{
		"watch": {"true"}, "fieldSelector": {fields.OneTermEqualSelector("metadata.name", name).String()},
		// It starts from the server's cache. It is long, since it cannot be opened again once its permission is gone.
		"resourceVersion": {"0"}, "timeoutSeconds": {"86400"},
		// These keep a proxy on the way from taking it for idle.
		"allowWatchBookmarks": {"true"},
	}
	warn := t.warner()
	for delay := retries(); ; {
		opened := time.Now()
		if err := t.follow(ctx, w, collection, query); err != nil {
			warn(err)
		} else if time.Since(opened) > time.Minute {
			delay = retries()
		}
		if !pause(ctx, delay()) {
			return
		}
	}
}

// follow returns an error only if the watch could not be opened.
func (t *Tenure) follow(ctx context.Context, w *witness, collection string, query url.Values) error {
	body, err := t.api.Open(ctx, collection, query)
	if err != nil {
		return err
	}
	defer body.Close()
	for events := json.NewDecoder(body); ; {
		var event struct {
			Type   watch.EventType
			Object struct{ Metadata metadata }
		}
		if events.Decode(&event) != nil {
			return nil
		}
		if owner := event.Object.Metadata.controller(); w.owner != "" && (owner == nil || owner.UID != w.owner) {
			continue
		}
		switch event.Type {
		case watch.Added:
			w.missing.Store(false)
		case watch.Deleted:
			w.missing.Store(true)
			select {
			case t.news <- struct{}{}:
			default:
			}
		}
	}
}
