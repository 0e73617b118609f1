package dns

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func TestAConnectionIsPassedOnOnlyBetweenQueries(t *testing.T) {
	client, server := net.Pipe()
	_ = client.SetDeadline(time.Now().Add(time.Minute))
	leaving, leave := context.WithCancel(t.Context())
	passed := make(chan struct{})
	go newServer(t).ServeConnUntil(t.Context(), leaving, server, asker(startResolver(t)), func() { close(passed) })

	query := must(question("other.example", dns.TypeA).Pack())
	must(client.Write([]byte{0})) // A pipe's write returns once it has been read.
	leave()
	must(client.Write(append([]byte{byte(len(query))}, query...)))
	select {
	case <-passed:
		t.Fatal("the connection was passed on with an answer owed")
	default:
	}
	if reply := must(readMessage(client)); !isReply(reply) {
		t.Errorf("got %x", reply)
	}
	if _, err := readMessage(client); err == nil {
		t.Error("the connection stays open")
	}
	select {
	case <-passed:
	default:
		t.Error("the connection was not passed on")
	}
}
