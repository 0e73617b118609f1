package kube

import (
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
)

const (
	// podVariable makes the test binary a pod of that name.
	podVariable = "KUBE_TEST_POD"
	// firstVariable is a URL that the pod asks for before it does anything else.
	firstVariable = "KUBE_TEST_FIRST"
)

// order tells a pod to send requests. Each has a new connection, unless KeepAlive is set.
type order struct {
	URL       string
	Count     int
	KeepAlive bool
}

// answer names the pod that answered, or else says what failed, and gives the address that the pod saw.
type answer struct{ Pod, From string }

func answerAs(name string, l net.Listener) {
	_ = http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { // Until the listener is closed.
		from, _, _ := net.SplitHostPort(r.RemoteAddr)
		fmt.Fprint(w, name, " ", from)
	}))
}

var keptAlive = &http.Transport{}

// send uses POST, which net/http does not silently send again.
func (o order) send() (answers []answer) {
	transport := fresh
	if o.KeepAlive {
		transport = keptAlive
	}
	for range o.Count {
		body, err := fetch(transport, http.MethodPost, o.URL)
		name, from, _ := strings.Cut(body, " ")
		if err != nil {
			return append(answers, answer{Pod: "failed: " + err.Error()})
		}
		answers = append(answers, answer{name, from})
	}
	return answers
}

// runPod serves two ports, and follows orders until its input ends.
func runPod(name string) {
	var answers []answer
	if url := os.Getenv(firstVariable); url != "" {
		answers = order{URL: url, Count: 1}.send()
	}
	for _, port := range []string{":8080", ":9090"} {
		l, err := net.Listen("tcp", port)
		if err != nil {
			log.Fatal(err)
		}
		go answerAs(name, l)
	}
	for in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout); out.Encode(answers) == nil; {
		var o order
		if in.Decode(&o) != nil {
			return
		}
		answers = o.send()
	}
}
