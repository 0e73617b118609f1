package accesslog

import (
	"encoding/json"
	"io"
	"strings"
	"syscall"
	"testing"
	"time"

	"shunt/config/model"
)

func TestTextStaysText(t *testing.T) {
	const nasty = "a\nstatus=200 \"\x1b[2J\xff\u0085"
	record := &Record{
		Protocol: "HTTP/1.1", Host: nasty, Path: "/a b", Status: 503, Route: nasty, Detail: nasty, UserAgent: nasty,
		Caller: model.Caller{Labels: model.Labels{nasty: nasty}}, Opaque: map[string]string{nasty: nasty},
	}
	for _, asJSON := range []bool{false, true} {
		var out strings.Builder
		w := NewWriter(&out, asJSON)
		w.Write(record)
		w.Flush(time.Minute)
		line, ended := strings.CutSuffix(out.String(), "\n")
		if !ended || strings.ContainsFunc(line, func(c rune) bool { return c < ' ' || c > '~' && !asJSON }) {
			t.Errorf("this is not one plain line: %q", line)
		}
		var back Record
		if asJSON && (json.Unmarshal([]byte(line), &back) != nil || back.Status != 503 || back.Route != strings.ToValidUTF8(nasty, "\ufffd")) {
			t.Errorf("this does not read back: %s", line)
		}
		if want := ` protocol=HTTP/1.1 host="a\nstatus=200 \"\x1b[2J\xff\u0085" path="/a b" status=503 `; !asJSON && !strings.Contains(line, want) {
			t.Errorf("%s lacks %s", line, want)
		}
	}
}

func TestAStuckDestinationHoldsUpNoWriter(t *testing.T) {
	in, out := io.Pipe()
	w, record := NewWriter(out, false), &Record{Path: strings.Repeat("a", 10_000)}
	const records = 1500
	for range records {
		w.Write(record)
	}
	w.Flush(time.Millisecond)
	go func() {
		w.Flush(time.Minute)
		_ = out.Close()
	}()
	all, _ := io.ReadAll(in)
	if written, dropped := strings.Count(string(all), "\n"), int(w.Dropped.Load()); len(all) > 2*maxWaiting || written+dropped != records {
		t.Errorf("%d records of %d bytes were kept, and %d dropped", written, len(all), dropped)
	}
}

type disk struct {
	strings.Builder
	room int
}

func (d *disk) Write(p []byte) (int, error) {
	n, _ := d.Builder.Write(p[:min(len(p), d.room)])
	if d.room -= n; n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func TestAFullDestinationLosesOnlyWhatDidNotFit(t *testing.T) {
	d := new(disk)
	w := NewWriter(d, true)
	for _, d.room = range []int{10, 0, 1000} {
		w.Write(&Record{Path: "/"})
		w.Flush(time.Minute)
	}
	if lines := strings.Split(d.String(), "\n"); len(lines) != 3 || !json.Valid([]byte(lines[1])) || w.Dropped.Load() != 2 {
		t.Errorf("the log is %q, with %d dropped", lines, w.Dropped.Load())
	}
}

func TestAListenerHearsUntilItStops(t *testing.T) {
	var hub Hub
	var heard int
	stop := hub.Listen(func(*Record) { heard++ })
	hub.Publish(new(Record))
	stop()
	if hub.Publish(new(Record)); heard != 1 || hub.Active() {
		t.Errorf("it heard %d records, and Active is %v", heard, hub.Active())
	}
}
