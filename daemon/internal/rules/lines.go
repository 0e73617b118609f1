package rules

import (
	"context"
	"sync/atomic"
	"time"
)

// An edit that moves thousands of documents to other lines would cost as much as loading them. So they are
// read again only if their lines show, or once someone looks at the plan, and in batches between other changes.

const (
	lineBatch, linePause = 128, time.Millisecond
	// linePatience is how long a look at the plan waits for them.
	linePatience = 5 * time.Second
)

type lines struct {
	// moved says that some are out of date, and asked that all of those are to be corrected.
	moved, asked atomic.Bool
	// The rest is the pipeline's goroutine's. correcting says that the update under way changes nothing else.
	correcting bool
	due        <-chan time.Time
}

// AwaitLines returns once the plan in force has every rule on its present line, or after a few seconds.
func (p *Pipeline) AwaitLines(ctx context.Context) {
	if !p.lines.moved.Load() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, linePatience)
	defer cancel()
	p.lines.asked.Store(true)
	for p.lines.moved.Load() {
		if !p.Between(ctx, p.correctLines) {
			return
		}
	}
}

// correctLines takes one batch, and reports the problems after the last.
func (p *Pipeline) correctLines() {
	if p.correctSomeLines(); p.lines.due == nil {
		p.report()
	}
}

func (p *Pipeline) correctSomeLines() {
	renumber := p.store.RenumberShown
	if p.lines.asked.Load() {
		renumber = p.store.Renumber
	}
	if p.lines.due = nil; renumber(lineBatch) > 0 {
		before := p.wanted
		p.lines.correcting = true
		if p.revise() {
			p.supply()
		}
		p.forgetRealNames(p.resolve(p.planned, 0))
		p.advance(before)
		p.lines.correcting, p.lines.due = false, time.After(linePause)
	}
	if p.lines.moved.Store(p.store.Moved()); !p.store.Moved() {
		p.lines.asked.Store(false)
	}
}
