package main

import (
	"encoding/xml"
	"math"
	"strings"
	"testing"
	"time"
)

// steady returns rounds in which each contender's proxy costs so many microseconds, on top of a client's 10.
func steady(foreign time.Duration, costs ...time.Duration) (rounds []round) {
	for range 10 {
		var r round
		for _, cost := range costs {
			s := sample{result: result{Count: 1000, Took: (10 + cost) * time.Millisecond}, wall: 50 * time.Millisecond, proxy: cost * time.Millisecond, client: 10 * time.Millisecond}
			s.machine = s.proxy + s.client + foreign
			r = append(r, s)
		}
		rounds = append(rounds, r)
	}
	return rounds
}

var (
	names   = []string{"shunt", other, haproxy, nginx, direct}
	someRow = row{work: "some <work>", figures: []figure{versus(addedCPU, 0.8, haproxy, nginx), versus(perSecond, 1.3, haproxy, nginx), versus(ownCPU, 0, haproxy)}}
)

func TestRowIsJudgedByAddedCPUAgainstTheBetterPeer(t *testing.T) {
	var out strings.Builder
	got := newTable(names, steady(0, 15, 12, 30, 20, 0), true).print(&out, someRow)
	if len(got) != 2 || got[0].rival != nginx || math.Abs(got[0].value-0.75) > 1e-9 || got[0].verdict != met ||
		got[1].rival != nginx || math.Abs(got[1].value-1.2) > 1e-9 || got[1].verdict != missed {
		t.Errorf("got %+v", got)
	}
	if text := out.String(); strings.Count(text, "WORSE") != 3 || strings.Contains(text, "BUSY") {
		t.Errorf("the regression from the other build is not shown as such:\n%s", text)
	}
}

func TestBusyMachineJudgesNothing(t *testing.T) {
	for _, eachSlice := range []bool{true, false} {
		var out strings.Builder
		for _, r := range newTable(names, steady(25*time.Millisecond, 15, 12, 30, 20, 0), eachSlice).print(&out, someRow) {
			if r.verdict != unresolved {
				t.Errorf("%s is %s", r.name, r.verdict)
			}
		}
		if !strings.Contains(out.String(), "other work took 50% of a core") {
			t.Error(out.String())
		}
	}
}

func TestOnlyOtherWorkTakesARoundOut(t *testing.T) {
	rounds := steady(0, 15, 12, 30, 20, 0)
	rounds[2][3].machine += 40 * time.Millisecond
	// A collection is the proxy's own, and so is what it causes in the kernel's threads each time.
	rounds[5][0].machine += 45 * time.Millisecond
	rounds[5][0].proxy += 45 * time.Millisecond
	for _, r := range rounds {
		r[0].machine += 10 * time.Millisecond
	}
	table := newTable(names, rounds, true)
	if got := table.ratio(addedCPU, nginx).value; table.disturbed != 1 || table.busy || math.Abs(got-1.5) > 1e-9 {
		t.Errorf("the ratio is %v, with %d rounds left out; busy: %v", got, table.disturbed, table.busy)
	}
}

func TestWorkPutOffIsChargedToItsProxy(t *testing.T) {
	const first, second, load, backend, bench process = 1, 2, 3, 4, 5
	books := ledger{backends: []process{backend}, last: map[process]*sample{}}
	var a, b sample
	middle := reading{busy: 100, cpu: map[process]time.Duration{first: 40, load: 20, backend: 30, bench: 4}}
	end := reading{busy: 220, cpu: map[process]time.Duration{first: 55, second: 45, load: 40, backend: 60, bench: 8}}
	books.charge(&a, &contender{via: peer(first), client: &client{process: load}}, reading{}, middle)
	books.charge(&b, &contender{via: peer(second), client: &client{process: load}}, middle, end)
	if want := (sample{machine: 111, proxy: 55, client: 20, backend: 30}); a != want {
		t.Errorf("the first has %+v", a)
	}
	if want := (sample{machine: 101, proxy: 45, client: 20, backend: 30}); b != want {
		t.Errorf("the second has %+v", b)
	}
}

func TestSheetJudgesAndShowsTheOtherBuild(t *testing.T) {
	var own, beside sheet
	own.add("size", 31, "MB", 30)
	own.addNone("idle", 0)
	own.put(entry{"change", "ms", interval{19, 18, 21}, 20, true})
	beside.add("size", 29, "MB", 30)
	beside.add("change", 70, "ms", 20)
	var out strings.Builder
	own.print(&out, &beside)
	const want = "size 31.00 MB target 30: MISSED [other shunt: 29.00] idle 0.00 target 0: met " +
		"change 19.00 ms (18.00 to 21.00) target 20: not resolved [other shunt: 70.00]"
	if got := strings.Join(strings.Fields(out.String()), " "); got != want {
		t.Error(got)
	}
}

func TestBusyMachineExcusesATimeButNoSize(t *testing.T) {
	own := sheet{foreign: 0.5}
	own.add("start", 30, "s", 20)
	own.add("size", 31, "MB", 30)
	var out strings.Builder
	own.print(&out, &sheet{})
	if text := out.String(); !strings.Contains(text, "target 20: not resolved") || !strings.Contains(text, "target 30: MISSED") {
		t.Error(text)
	}
}

func TestBusyTimeIsOfOneCore(t *testing.T) {
	const text = "now at 9000 nsecs\n\ncpu: 1\n  .idle_sleeptime : 1000 nsecs\n  .iowait_sleeptime: 200 nsecs\n" +
		"\ncpu: 10\n  .idle_sleeptime : 5000 nsecs\n  .iowait_sleeptime: 30 nsecs\n"
	if got, err := busyTime(text, 10); got != 3970 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
	if _, err := busyTime(text, 0); err == nil {
		t.Error("a core that is not listed has a time")
	}
}

func TestChartDrawsAnIntervalWithoutBounds(t *testing.T) {
	svg := drawChart([]ratio{
		{versus(addedCPU, 1), interval{0.5, math.Inf(-1), math.Inf(1)}, someRow.work, haproxy, unresolved},
		{versus(perSecond, 1), interval{0.5, 0.4, 0.6}, someRow.work, haproxy, missed},
	})
	var chart struct {
		Bars []struct {
			Width string `xml:"width,attr"`
			Fill  string `xml:"fill,attr"`
		} `xml:"rect"`
	}
	if err := xml.Unmarshal(svg, &chart); err != nil || strings.Contains(string(svg), "Inf ") || strings.Contains(string(svg), "NaN") {
		t.Fatalf("%v:\n%s", err, svg)
	}
	if a, b := chart.Bars[1], chart.Bars[2]; a.Width != "360.0" || a.Fill != colours[unresolved] || b.Width != "90.0" || b.Fill != colours[missed] {
		t.Errorf("got %+v", chart.Bars)
	}
}
