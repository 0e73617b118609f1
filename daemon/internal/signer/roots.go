package signer

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"strconv"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/fields"

	"shunt/internal/identity"
)

const (
	// watchLife, and up to as much again, is how long one watch lasts.
	watchLife = 30 * time.Minute
	// absencePatience is how long a watch may say nothing before the ConfigMap is taken to be missing.
	absencePatience = 5 * time.Second
	longestPause    = 30 * time.Second
)

// Follow implements identity.Source. It watches the ConfigMap itself, since a mounted one lags by a minute or more.
func (c *Client) Follow(ctx context.Context, report func(identity.Trust, error)) {
	for pause := time.Second; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		if err := c.watch(ctx, report); ctx.Err() != nil {
			return
		} else if err != nil {
			report(identity.Trust{}, fmt.Errorf("watch the roots in the ConfigMap %s/%s: %w", c.Namespace, c.Roots, err))
		}
		if time.Since(began) > longestPause {
			pause = time.Second
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause/2 + rand.N(pause/2)):
		}
	}
}

// watch names no version, so it begins with the newest state, and can never go back to roots that were dropped.
func (c *Client) watch(ctx context.Context, report func(identity.Trust, error)) error {
	life := watchLife + rand.N(watchLife)
	ctx, cancel := context.WithTimeout(ctx, life+time.Minute)
	defer cancel()
	body, err := c.API.Open(ctx, pathOf(c.Namespace, "configmaps"), url.Values{
		"watch": {"true"}, "fieldSelector": {fields.OneTermEqualSelector("metadata.name", c.Roots).String()},
		"timeoutSeconds": {strconv.Itoa(int(life.Seconds()))},
	})
	if err != nil {
		return err
	}
	defer body.Close()
	reportMissing := func() {
		report(identity.Trust{}, fmt.Errorf("there is no ConfigMap %s/%s with the roots: the signer makes it once it has its CA", c.Namespace, c.Roots))
	}
	reported := make(chan struct{})
	silence := time.AfterFunc(absencePatience, func() {
		reportMissing()
		close(reported)
	})
	// The report of its absence must not overtake that of its arrival.
	endSilence := sync.OnceFunc(func() {
		if !silence.Stop() {
			<-reported
		}
	})
	defer endSilence()
	for events := json.NewDecoder(body); ; {
		var event struct {
			Type   string
			Object struct {
				Data    map[string]string
				Message string
			}
		}
		if err := events.Decode(&event); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		switch endSilence(); event.Type {
		case "ERROR":
			return errors.New(event.Object.Message)
		case "DELETED":
			reportMissing()
		case "ADDED", "MODIFIED":
			roots, err := identity.ParseCertificates([]byte(event.Object.Data[identity.RootsFile]))
			if err != nil {
				err = fmt.Errorf("%s of the ConfigMap %s/%s: %w", identity.RootsFile, c.Namespace, c.Roots, err)
			}
			report(identity.Trust{Roots: roots, Edition: event.Object.Data[editionKey], Spread: c.Spread}, err)
		}
	}
}
