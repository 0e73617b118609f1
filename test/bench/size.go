package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"shunt/internal/sandbox"
)

const megabytesPerKiB = 1024 / 1e6

// settling is how long a daemon takes to give back what start-up used.
const settling = 3 * time.Second

// kubeService has an HTTP port that a rule puts in the proxy, and a TCP port in the kernel.
func kubeService(text []byte, n int) []byte {
	return fmt.Appendf(text, `---
{apiVersion: v1, kind: Service, metadata: {name: s%d}, spec: {clusterIP: %s, ports: [{name: http, port: 80}, {name: tcp, port: 81}]}}
---
{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: s%[1]d}, spec: {hosts: [s%[1]d], http: [{timeout: 5s, route: [{destination: {host: s%[1]d}}]}]}}
`, n, serviceAddress(n))
}

// kubeSlice gives a service ten endpoints in 10.net.0.0/15.
func kubeSlice(text []byte, n int, net byte) []byte {
	text = fmt.Appendf(text, `---
apiVersion: discovery.k8s.io/v1
kind: EndpointSlice
metadata: {name: s%d, labels: {kubernetes.io/service-name: s%[1]d}}
addressType: IPv4
ports: [{name: http, port: 8080}, {name: tcp, port: 8080}]
endpoints:
`, n)
	for i := 10 * n; i < 10*n+10; i++ {
		text = fmt.Appendf(text, "  - addresses: [10.%d.%d.%d]\n", int(net)+i/250/256, i/250%256, i%250+1)
	}
	return text
}

// headless is a Service with no address, whose one endpoint, at 10.net.0.1, a rule puts in the proxy.
func headless(net byte) []byte {
	return fmt.Appendf(nil, `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: headless, labels: {kubernetes.io/service-name: headless}},
 addressType: IPv4, ports: [{name: http, port: 8080}], endpoints: [{addresses: [10.%d.0.1]}]}
`, net)
}

const headlessService = `{apiVersion: v1, kind: Service, metadata: {name: headless}, spec: {clusterIP: None, ports: [{name: http, port: 8080}]}}
---
{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: headless}, spec: {hosts: [headless],
 http: [{directResponse: {status: 200, body: {string: proxied}}}]}}
`

// firstService has the address 10.98.0.host.
func firstService(host byte) []byte {
	return fmt.Appendf(nil, "{apiVersion: v1, kind: Service, metadata: {name: s0}, spec: {clusterIP: 10.98.0.%d, ports: [{name: http, port: 80}, {name: tcp, port: 81}]}}\n", host)
}

// firstRoute asks the backend to say a number.
func firstRoute(number byte) []byte {
	return fmt.Appendf(nil, `{apiVersion: networking.istio.io/v1, kind: VirtualService, metadata: {name: s0}, spec: {hosts: [s0],
 http: [{timeout: 5s, headers: {request: {set: {x-say: "%d."}}}, route: [{destination: {host: s0}}]}]}}
`, number)
}

// startCluster starts shunt on some services. Each object of the first is in a file of its own.
func (s *stage) startCluster(b build, services int, more map[string][]byte) (d *daemon, took time.Duration, err error) {
	const perFile = 100
	errs := []error{
		os.RemoveAll(s.path("cluster")), s.startBackend(),
		s.write("cluster/slice.yaml", kubeSlice(nil, 0, 10)), s.write("cluster/service.yaml", firstService(1)), s.write("cluster/route.yaml", firstRoute(0)),
	}
	for name, text := range more {
		errs = append(errs, s.write("cluster/"+name, text))
	}
	var text []byte
	for n := 1; n < services; n++ {
		if text = kubeSlice(kubeService(text, n), n, 10); (n+1)%perFile == 0 {
			errs, text = append(errs, s.write(fmt.Sprintf("cluster/%d.yaml", n/perFile), text)), nil
		}
	}
	if err := errors.Join(errs...); err != nil {
		return nil, 0, err
	}
	began := time.Now()
	d, err = s.startShunt(daemon{build: b}, "cluster")
	return d, time.Since(began), err
}

// kernelKiB is the memory of the maps and programs that a process has open.
func (p process) kernelKiB() (total float64) {
	files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", p))
	seen := map[string]bool{}
	for _, file := range files {
		if id := field(file, "map_id:") + "/" + field(file, "prog_id:"); !seen[id] {
			size, _ := strconv.ParseFloat(field(file, "memlock:"), 64)
			seen[id], total = true, total+size/1024
		}
	}
	return total
}

func (p process) descriptors() float64 {
	entries, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p))
	return float64(len(entries))
}

func (s *stage) benchSize() error {
	return s.survey("Memory", nil, func(b build, sheet *sheet) error {
		const services, idle = 100, 10000
		d, _, err := s.startCluster(b, services, nil)
		if err != nil {
			return err
		}
		c, err := s.startClient(nil, through(d))
		if err != nil {
			return err
		}
		targets := []string{"http://10.98.0.1:80/"}
		for n := 1; n < services; n++ {
			targets = append(targets, fmt.Sprintf("http://%s:80/", serviceAddress(n)))
		}
		for range 3 {
			_, err := c.do(order{Job: jobPace, Targets: targets, Connections: services, Size: tinySize, Rate: 1000, Count: 4000})
			if err := errors.Join(err, get(d.metrics+"/metrics")); err != nil {
				return err
			}
		}
		before := d.status("VmRSS")
		sheet.add("resident, 100 services at 1,000 a second", before*megabytesPerKiB, "MB", 30)
		sheet.add("  of which the binary's own pages", d.status("RssFile")*megabytesPerKiB, "MB", 0)
		sheet.add("kernel maps and programs", d.kernelKiB()*megabytesPerKiB, "MB", 10)
		// One request at a time, so that what a burst needs is not counted.
		if _, err := c.do(order{Job: jobHold, Targets: targets, Connections: idle, Size: tinySize}); err != nil {
			return err
		}
		time.Sleep(2 * time.Second)
		sheet.add("each of 10,000 idle connections", (d.status("VmRSS")-before)*1.024/idle, "KB", 16)
		return nil
	})
}

func (s *stage) benchGrowth() error {
	for _, services := range []int{1000, 10000} {
		work := fmt.Sprintf("Growth: %d services, %d endpoints", services, 10*services)
		if err := s.survey(work, nil, func(b build, sheet *sheet) error { return s.measureGrowth(b, sheet, services) }); err != nil {
			return err
		}
	}
	return nil
}

// edit is the new text of a file, and how a client can tell that it is in force.
type edit struct {
	text      []byte
	url, want string
}

func (s *stage) measureGrowth(b build, sheet *sheet, services int) error {
	d, took, err := s.startCluster(b, services, map[string][]byte{"headless-service.yaml": []byte(headlessService), "headless.yaml": headless(19)})
	if err != nil {
		return err
	}
	c, err := s.startClient(nil, through(d))
	if err != nil {
		return err
	}
	time.Sleep(settling)
	sheet.add("from start to steering", took.Seconds(), "s", 10)
	endpoints := func(port string) func(byte) edit {
		return func(n byte) edit {
			return edit{kubeSlice(nil, 0, n), "http://10.98.0.1:" + port + "/address", fmt.Sprintf("10.%d.", n)}
		}
	}
	n := byte(100)
	for _, kind := range []struct {
		name, file string
		edit       func(n byte) edit
	}{
		{"an endpoint change reaches the kernel", "slice.yaml", endpoints("81")},
		{"an endpoint change reaches the proxy", "slice.yaml", endpoints("80")},
		{"a VirtualService changes", "route.yaml", func(n byte) edit { return edit{firstRoute(n), "http://10.98.0.1/say", fmt.Sprint(n, ".")} }},
		{"a Service changes its address", "service.yaml", func(n byte) edit { return edit{firstService(n), fmt.Sprintf("http://10.98.0.%d/", n), "hello"} }},
		{"a headless Service's endpoint changes", "headless.yaml", func(n byte) edit { return edit{headless(n), fmt.Sprintf("http://10.%d.0.1:8080/", n), "proxied"} }},
	} {
		// Six are the fewest that bound a median. A build that is slow gets no more.
		var times []float64
		for began := time.Now(); len(times) < 6 || len(times) < 21 && time.Since(began) < 2*time.Second; time.Sleep(50 * time.Millisecond) {
			n++
			e := kind.edit(n)
			if err := s.write("next.yaml", e.text); err != nil {
				return err
			}
			r, err := c.do(order{Job: jobChange, Targets: []string{e.url}, From: s.path("next.yaml"), To: s.path("cluster/" + kind.file), Want: e.want})
			if err != nil {
				return fmt.Errorf("%s: %w", kind.name, err)
			}
			times = append(times, r.Took.Seconds()*1000)
		}
		sheet.put(entry{name: kind.name, interval: medianOf(times), unit: "ms", limit: 20, judged: true})
		sheet.add("  the slowest", slices.Max(times), "ms", 0)
	}
	sheet.add("peak resident, with the kernel's maps", (d.status("VmHWM")+d.kernelKiB())*megabytesPerKiB, "MB", 250)
	sheet.add("resident afterwards, with the kernel's maps", (d.status("VmRSS")+d.kernelKiB())*megabytesPerKiB, "MB", 0)
	return nil
}

func (s *stage) benchNamespaces() error {
	return s.survey("Namespaces: each of 250", nil, func(b build, sheet *sheet) error {
		const count = 250
		d, _, err := s.startCluster(b, 100, nil)
		if err != nil {
			return err
		}
		time.Sleep(settling)
		memory, descriptors, threads := d.status("VmRSS"), d.descriptors(), d.status("Threads")
		for range count {
			ns, err := sandbox.NewNetns()
			if err != nil {
				return err
			}
			s.undo = append(s.undo, ns.Close)
			if _, err := s.startClient(ns, through(d)); err != nil {
				return err
			}
		}
		time.Sleep(2 * time.Second)
		sheet.add("resident", (d.status("VmRSS")-memory)*1.024/count, "KB", 0)
		sheet.add("descriptors", (d.descriptors()-descriptors)/count, "", 0)
		sheet.add("threads", (d.status("Threads")-threads)/count, "", 0)
		return nil
	})
}
