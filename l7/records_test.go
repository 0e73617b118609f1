package l7_test

import (
	"fmt"
	"testing"
)

func TestARecordTellsOfTheWholeExchange(t *testing.T) {
	t.Parallel()
	b := serve(t, failsFirst)
	w := start(t, service("HTTP", b.address)+rule("name: main"))
	s := w.dial()
	s.send(head("PUT", "/503?token=secret", "User-Agent: tester", "X-Request-Id: one", "Content-Length: 4")+"body").answer().is(t, 200, "body")
	// A record that still looked into the connection's buffer would change now.
	s.send(head("GET", "/200?"+fmt.Sprintf("%0200d", 0))).answer().is(t, 200, "")
	r := w.record("/503")
	equal(t, "the record",
		fmt.Sprintln(r.Protocol, r.Method, r.Host, r.Status, r.Route, r.Destination, r.Upstream, r.Tries, r.ReceivedBytes, r.SentBytes, r.RequestID, r.UserAgent, r.Source, r.Dialled),
		fmt.Sprintln("HTTP/1.1 PUT app.test 200 main app.test:80", b.address, "2 4 4 one tester", s.LocalAddr(), serviceAddress))
}

func TestLocalRepliesHaveAReason(t *testing.T) {
	t.Parallel()
	virtual := func(fields string) string {
		return resource("VirtualService", "hosts: [app.test], http: [{"+fields+"}]")
	}
	dead := service("HTTP", deadAddress(t))
	for want, rules := range map[string]string{
		"404 no_route":        dead + rule("match: [{uri: {exact: /other}}]"),
		"503 no_destination":  dead + virtual("route: [{destination: {host: app.test, subset: none}}]"),
		"503 no_endpoint":     service("HTTP"),
		"503 connect_failure": dead,
		"503 upstream_reset":  service("HTTP", script(t, func(s *socket) { s.takeRequest(); s.reset() })),
		"301 redirect":        dead + virtual("redirect: {uri: /new}"),
		"418 direct_response": dead + virtual("directResponse: {status: 418}"),
		"555 fault":           dead + rule("fault: {abort: {httpStatus: 555, percentage: {value: 100}}}"),
	} {
		w := start(t, rules)
		equal(t, "the outcome", fmt.Sprint(w.client(h1).get("/").status, " ", w.record("/").Reason), want)
	}
}
