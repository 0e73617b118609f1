package chaos

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/net/http2"
)

// judge runs once every party has ended.
func (w *world) judge() {
	for _, x := range w.exchanges.all() {
		w.judgeBodies(x)
		w.judgeRepeats(x)
		switch {
		case !w.owesSuccess(x) || x.succeeded():
		case x.name == "gauge":
			w.problem("some of the budget stays behind, as a body of its size is not retried: %v", x)
		default:
			w.problem("an exchange failed for no fault of its own: %v", x)
		}
	}
	w.judgeError(w.find("/victim"))
	w.judgeMessages(w.find("/victim"))
}

func (x *exchange) String() string {
	text := fmt.Sprintf("%s's client got status %d, %v", x.name, x.answer.status, x.download)
	for i, t := range x.tries {
		text += fmt.Sprintf("; try %d got %v, and sent %d bytes (%v)", i+1, t.upload, t.download.size, t.download.err)
	}
	return text
}

// answering returns the try whose answer the client got, if any.
func (x *exchange) answering() *try {
	if n := x.answer.try; n > 0 && n <= len(x.tries) {
		return x.tries[n-1]
	}
	return nil
}

func (x *exchange) succeeded() bool {
	t := x.answering()
	return t != nil && x.download.whole && x.download.size == len(x.down) && t.upload.whole && t.upload.size == len(x.up)
}

// judgeBodies holds both directions to this: no byte is wrong, and nothing cut looks whole.
func (w *world) judgeBodies(x *exchange) {
	check := func(what string, b body, from *tap, s sent, r received) {
		switch {
		case r.corrupt:
			w.problem("%s is corrupt: %v", what, x)
		case !r.whole:
		case r.size == b.size && (s.ending || b.framing == counted || b.framing == ""):
		case b.framing == untilClose && w.fault.action.endsInOrder() && from == w.trap.hit.Load() && r.size >= s.size:
			// Nothing tells the sender's own FIN from the end of such a body. All that came before it is owed.
		default:
			w.problem("%s that was cut looks whole: %v", what, x)
		}
	}
	for _, t := range x.tries {
		check("an upload", x.call.upload, x.conn, x.upload, t.upload)
	}
	if t := x.answering(); t != nil {
		check("a download", x.call.download, t.conn, t.download, x.download)
	} else if w.fault.side == atBackend { // A relay's backend may have ended before it knew the exchange.
		check("a download", x.call.download, w.trap.hit.Load(), sent{}, x.download)
	} else {
		check("a download", x.call.download, nil, sent{}, x.download)
	}
}

func (w *world) policy(x *exchange) retries {
	switch x.name {
	case "victim":
		return w.retries
	case "gauge":
		return writtenRetries
	}
	return w.bystanderRetries()
}

// retriesBusy says whether a rule has a 503 answer retried.
func (w *world) retriesBusy(x *exchange) bool {
	return w.policy(x) == writtenRetries || w.policy(x) == defaultRetries && x.method != "POST"
}

// judgeRepeats allows a second arrival only for the one fault, and only if a rule says so.
func (w *world) judgeRepeats(x *exchange) {
	allowed := 1
	switch {
	case w.client == relay:
	case w.policy(x) == writtenRetries && !w.undisturbed():
		allowed = 3
	case w.policy(x) == writtenRetries && w.fault.side == atBackend && w.trap.struck(), x.trap != nil && x.trap.action == answerBusy && w.retriesBusy(x):
		allowed = 2
	}
	for _, t := range x.tries {
		if !t.disowned {
			allowed--
		}
	}
	if allowed < 0 {
		w.problem("a request was sent again with no rule for it: %v", x)
	}
}

func (w *world) owesSuccess(x *exchange) bool {
	switch action := w.fault.action; {
	case w.impatient():
		return false
	case x.name == "victim":
		return w.owesVictim(x)
	case x.early:
		return true
	case action == cut:
		return false
	case action.kills():
		return !slices.ContainsFunc(x.tries, func(t *try) bool { return t.conn == w.trap.hit.Load() })
	}
	return true
}

func (w *world) owesVictim(x *exchange) bool {
	replayable := len(x.up) <= replayLimit && !w.tight || len(x.up) == 0
	switch w.fault.action {
	case stall: // Its timeout is short, and may come first.
		return false
	case pause, goAway, drain, finishSending:
		return true
	case turnAway:
		return replayable
	case closeIdle: // The proxy may take the connection before it has heard of the close. A far end that only relays cannot prove that.
		return replayable && len(x.up) <= crossingLimit && (!w.tunnel || !w.backendTLS)
	case refuseStream:
		return replayable && w.retries != noRetries
	case answerBusy:
		return replayable && w.retriesBusy(x)
	}
	return !w.trap.struck()
}

// grpcStatuses are what gRPC makes of HTTP/2's codes.
var grpcStatuses = map[http2.ErrCode]grpcError{
	http2.ErrCodeCancel: "1", http2.ErrCodeEnhanceYourCalm: "8", http2.ErrCodeInternal: "13", http2.ErrCodeRefusedStream: "14",
}

// judgeError holds that a backend's failure keeps its meaning.
func (w *world) judgeError(x *exchange) {
	if w.client != h2 || w.fault.side != atBackend || !w.trap.struck() || x.download.whole {
		return
	}
	status, _ := errors.AsType[grpcError](x.download.err)
	stream, wasReset := errors.AsType[http2.StreamError](x.download.err)
	if wasReset {
		status = grpcStatuses[stream.Code]
	}
	switch f := w.fault; {
	case f.action.kills() && x.grpc && status != "14":
		w.problem("a lost gRPC backend is not UNAVAILABLE: %v", x)
	case f.action == resetStream && f.code != http2.ErrCodeNo && x.answering() != nil && status != grpcStatuses[f.code]:
		w.problem("the backend's %v did not reach the client: %v", f.code, x)
	}
}
