package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"shunt/daemon/admin"
)

func save(folder, work, extension string, data []byte) error {
	name := regexp.MustCompile(`\W+`).ReplaceAllString(work, "-") + extension
	return errors.Join(os.MkdirAll(folder, 0o755), os.WriteFile(filepath.Join(folder, name), data, 0o644))
}

func (s *stage) saveSamples(work string, names []string, rounds []round) error {
	if s.samples == "" {
		return nil
	}
	text := []byte("round\tcontender\tcount\ttook\twall\tmachine\tproxy\tclient\tbackend\tp50\tp99\n")
	for n, r := range rounds {
		for i, v := range r {
			text = fmt.Appendf(text, "%d\t%s\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\t%d\n", n, names[i], v.Count, v.Took, v.wall, v.machine, v.proxy, v.client, v.backend, v.P50, v.P99)
		}
	}
	return save(s.samples, work, ".tsv", text)
}

// profile keeps a contender at work while each of its daemons takes a CPU profile.
func (s *stage) profile(work string, c *contender, count int) error {
	if s.profiles == "" || !c.order.Job.isHTTP() {
		return nil
	}
	done := make(chan error, len(c.daemons))
	for i, d := range c.daemons {
		go func() { done <- s.saveProfile(work+[...]string{"", " far"}[i], d) }()
	}
	var err error
	for err == nil && len(done) < cap(done) {
		_, err = c.run(count)
	}
	for range c.daemons {
		err = errors.Join(err, <-done)
	}
	return err
}

func (s *stage) saveProfile(work string, d *daemon) error {
	body, err := admin.Open(s.ctx, d.run, http.MethodGet, fmt.Sprintf("/debug/pprof/profile?seconds=%.0f", max(2*s.length, time.Second).Seconds()))
	if err != nil {
		return err
	}
	defer body.Close()
	data, err := io.ReadAll(body)
	return errors.Join(err, save(s.profiles, work, ".prof", data))
}
