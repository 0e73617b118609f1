package harness

import (
	"cmp"

	"shunt/test/internal/streams"
)

// ServeStreams starts the backend of checksummed streams.
func (n *Network) ServeStreams(address string) {
	listener := n.Listen(address)
	go func() { _ = streams.Serve(listener) }()
}

// OpenStreams is streams.Open. The client keeps them until its next request.
func (c *Caller) OpenStreams(urls ...string) {
	c.t.Helper()
	if result := c.Send(Request{Streams: urls}); result.Error != "" {
		c.t.Fatal(result.Error)
	}
}

// FinishStreams fails the test unless all that OpenStreams opened were intact.
func (c *Caller) FinishStreams() streams.Report {
	c.t.Helper()
	report := c.Send(Request{}).Streams
	if report.Streams == 0 || report.Failures != "" {
		c.t.Errorf("of %d streams: %.4000s", report.Streams, cmp.Or(report.Failures, "none was open"))
	}
	return report
}

// holdStreams is a client's part in those.
func holdStreams(urls []string, opened func(), finish <-chan Request) Result {
	set, err := streams.Open(urls...)
	if err != nil {
		return Result{Error: err.Error()}
	}
	opened()
	<-finish
	return Result{Streams: set.Finish()}
}
