package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"shunt/internal/sandbox"
)

const megabytesPerKiB = 1024 / 1e6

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

// startCluster starts shunt on some services. The endpoints of the first are in a file of their own.
func (s *stage) startCluster(services int) (daemon process, took time.Duration, err error) {
	const perFile = 100
	errs := []error{os.RemoveAll(s.path("cluster")), s.write("cluster/first.yaml", kubeSlice(nil, 0, 10)), s.startBackend()}
	var text []byte
	for n := range services {
		if text = kubeService(text, n); n > 0 {
			text = kubeSlice(text, n, 10)
		}
		if (n+1)%perFile == 0 {
			errs, text = append(errs, s.write(fmt.Sprintf("cluster/%d.yaml", n/perFile), text)), nil
		}
	}
	if err := errors.Join(errs...); err != nil {
		return 0, 0, err
	}
	began := time.Now()
	daemon, err = s.startShunt("cluster")
	return daemon, time.Since(began), err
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
	const work, services, idle = "Memory", 100, 10000
	if !s.wants(work) {
		return nil
	}
	daemon, _, err := s.startCluster(services)
	if err != nil {
		return err
	}
	c, err := s.startClient(nil, true)
	if err != nil {
		return err
	}
	var addresses []string
	for n := range services {
		addresses = append(addresses, serviceAddress(n).String()+":80")
	}
	for range 3 {
		_, err := c.do(order{Job: jobPace, Addresses: addresses, Count: services, Rate: 1000, Length: 5 * time.Second})
		if err := errors.Join(err, get("http://127.0.0.1:15020/metrics")); err != nil {
			return err
		}
	}
	before := daemon.status("VmRSS")
	fmt.Printf("\n%s\n", work)
	report("resident, 100 services at 1,000 a second", before*megabytesPerKiB, "MB", 40)
	report("  of which the binary's own pages", daemon.status("RssFile")*megabytesPerKiB, "MB", 0)
	report("kernel maps and programs", daemon.kernelKiB()*megabytesPerKiB, "MB", 0)
	if _, err := c.do(order{Job: jobHold, Addresses: addresses, Count: idle}); err != nil {
		return err
	}
	time.Sleep(2 * time.Second)
	report("each of 10,000 idle connections", (daemon.status("VmRSS")-before)*1.024/idle, "KB", 16)
	return nil
}

func (s *stage) benchGrowth() error {
	for _, services := range []int{1000, 10000} {
		if work := fmt.Sprintf("Growth: %d services, %d endpoints", services, 10*services); s.wants(work) {
			if err := s.scoped(func() error { return s.measureGrowth(work, services) }); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *stage) measureGrowth(work string, services int) error {
	daemon, took, err := s.startCluster(services)
	if err != nil {
		return err
	}
	c, err := s.startClient(nil, true)
	if err != nil {
		return err
	}
	time.Sleep(3 * time.Second)
	fmt.Printf("\n%s\n", work)
	report("from start to steering", took.Seconds(), "s", 10)
	net := byte(20)
	for _, plane := range [][2]string{{"kernel", "81"}, {"proxy", "80"}} {
		var times []float64
		for range 15 {
			net++
			if err := s.write("next.yaml", kubeSlice(nil, 0, net)); err != nil {
				return err
			}
			result, err := c.do(order{
				Job: jobChange, URL: fmt.Sprintf("http://%s:%s/address", serviceAddress(0), plane[1]),
				From: s.path("next.yaml"), To: s.path("cluster/first.yaml"), Want: fmt.Sprintf("10.%d.", net),
			})
			if err != nil {
				return err
			}
			times = append(times, result.Took.Seconds()*1000)
			time.Sleep(50 * time.Millisecond)
		}
		median, _, high := spread(times)
		report("an endpoint change reaches the "+plane[0], median, "ms", 20)
		report("  the slowest of 15", high, "ms", 0)
	}
	report("peak resident, with the kernel's maps", (daemon.status("VmHWM")+daemon.kernelKiB())*megabytesPerKiB, "MB", 400)
	report("resident afterwards, with the kernel's maps", (daemon.status("VmRSS")+daemon.kernelKiB())*megabytesPerKiB, "MB", 0)
	return nil
}

func (s *stage) benchNamespaces() error {
	const work, count = "Namespaces: each of 250", 250
	if !s.wants(work) {
		return nil
	}
	daemon, _, err := s.startCluster(100)
	if err != nil {
		return err
	}
	time.Sleep(3 * time.Second) // It gives back what start-up used.
	memory, descriptors, threads := daemon.status("VmRSS"), daemon.descriptors(), daemon.status("Threads")
	for range count {
		ns, err := sandbox.NewNetns()
		if err != nil {
			return err
		}
		s.undo = append(s.undo, ns.Close)
		c, err := s.startClient(ns, true)
		if err == nil {
			_, err = c.do(order{Job: jobHold}) // Its answer shows that it has been enrolled.
		}
		if err != nil {
			return err
		}
	}
	time.Sleep(2 * time.Second)
	fmt.Printf("\n%s\n", work)
	report("resident", (daemon.status("VmRSS")-memory)*1.024/count, "KB", 0)
	report("descriptors", (daemon.descriptors()-descriptors)/count, "", 0)
	report("threads", (daemon.status("Threads")-threads)/count, "", 0)
	return nil
}
