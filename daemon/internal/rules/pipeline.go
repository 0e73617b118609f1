// Package rules carries inputs from their sources to the data planes.
//
//	sources -> feeds -> config.Store -> resolver -> health checks -> planes
//	                         `-> journal, diagnostics
//
// One goroutine does all of it, one update at a time. Each stage compares a revision
// of the plan with the last that it has had, and so costs what has changed.
package rules

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/admin"
	"shunt/daemon/internal/health"
	"shunt/daemon/internal/journal"
	"shunt/daemon/internal/resolve"
	"shunt/daemon/source"
)

const (
	// How long a plan waits for the addresses of new host names: the first one, and later ones.
	firstLookupPatience = 5 * time.Second
	lookupPatience      = 250 * time.Millisecond
	// retryRefused is the pause before refused rules are offered again.
	retryRefused = 5 * time.Second
	// reportDelay keeps the diagnostics off the path of endpoint changes, and of all changes once there are more than manyProblems.
	reportDelay  = 100 * time.Millisecond
	manyProblems = 256
)

// Planes is the kernel and the proxy. After an error, both are as they were.
type Planes interface {
	Apply(*plan.Revision) error
}

// Options configure a Pipeline.
type Options struct {
	Config config.Options
	// Journal is the file that keeps the inputs in force.
	Journal string
	// ResolveInterval is how often host names are looked up, where a rule does not say.
	ResolveInterval time.Duration
	// Required names the source, if there is one, that each Instance of the daemon must prove that it can follow.
	Required, Instance string
	// Informed, if set, is called once the plan in force has the inputs of that source: as they were saved, or as they have been read.
	Informed func()
	// Health configures the checks. Its Known and Log are filled in.
	Health health.Options
	Log    *slog.Logger
}

// Pipeline keeps the planes up to date. Call Load, Start, Run and Close in
// turn, from one goroutine at a time; the other methods are safe at any time.
type Pipeline struct {
	opts    Options
	log     *slog.Logger
	wake    chan struct{}
	tasks   chan func()
	failed  chan error
	running sync.WaitGroup

	feeds    []*feed
	runtime  runtimeTrees
	store    *config.Store
	resolver *resolve.Resolver
	health   *health.Monitor
	real     realNames
	planes   Planes
	// owners and unreadable are by input name.
	owners     map[string]*feed
	unreadable map[string]error
	reported   map[string]model.Diagnostics

	saved   map[string]journal.Entry // From the last run, until Start.
	journal *journal.Journal
	unsaved map[string]bool
	proof   proof

	// planned is the store's last revision, and needs are those that the sources have been told.
	planned *plan.Revision
	needs   model.Needs
	// wanted is resolvedFrom, which is mostly planned, with answers and findings.
	wanted, resolvedFrom *plan.Revision
	retry, reports       <-chan time.Time
	// behind says that wanted is not in force: the planes have refused it, or it is held until it has inputs that it needs.
	behind, held bool
	// edited says that a rule has changed since the last generation, whether or not that alters the plan.
	edited   bool
	lines    lines
	totals   totals
	assigned savedAddresses
	flat     flattened

	mu      sync.Mutex // Guards the rest, which only the pipeline's goroutine writes.
	inForce *plan.Revision
	state   admin.Rules
}

// New returns a Pipeline with no sources.
func New(opts Options) *Pipeline {
	p := &Pipeline{
		opts: opts, log: opts.Log, wake: make(chan struct{}, 1), tasks: make(chan func()), failed: make(chan error, 1),
		owners: map[string]*feed{}, unreadable: map[string]error{}, unsaved: map[string]bool{},
	}
	p.runtime.feed = &feed{wake: p.wake}
	return p
}

// Load starts the sources, which run until ctx ends, and makes the first plan.
// It changes nothing outside the process. A source that is away is stood in
// for by its saved inputs. If it has none, or is the required one, Load waits for it
// until alone reports that there is no daemon to take over from.
func (p *Pipeline) Load(ctx context.Context, sources []source.Source, alone func() bool) error {
	for _, src := range sources {
		f := &feed{source: src, wake: p.wake}
		p.feeds = append(p.feeds, f)
		if selective, ok := src.(source.Selective); ok {
			selective.Want(model.Needs{})
		}
		p.running.Go(func() {
			if err := src.Run(ctx, f.deliver); err != nil {
				p.fail(fmt.Errorf("%s: %w", src.Name(), err))
			}
		})
	}
	answers := p.restore()
	if long, err := p.awaitSources(ctx, alone); err != nil {
		return err
	} else if long {
		answers = p.restore() // The running daemon has gone on saving.
	}
	p.real.restore(answers)
	p.opts.Health.Log = p.log
	p.health, p.opts.Health.Known = health.New(p.opts.Health), nil
	p.resolver = resolve.New(resolve.Options{Interval: p.opts.ResolveInterval, Known: answers, Log: p.log, Lookup: lookup})
	// Only an input that has been in force can be a broken one's last good version.
	if p.replacesSaved() {
		p.store.Revise()
		p.want(p.store.Needs())
	}
	p.update(ctx)
	if err := p.awaitNeeds(ctx, alone); err != nil {
		return err
	}
	p.resolve(p.planned, firstLookupPatience)
	p.report()
	return nil
}

func lookup(ctx context.Context, host string) ([]netip.Addr, error) {
	return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
}

func (p *Pipeline) fail(err error) {
	select {
	case p.failed <- err:
	default:
	}
}

// Start puts the first plan in force. If the planes refuse it and fallBack is
// set, the rules of the last run are put in force in its place.
func (p *Pipeline) Start(planes Planes, fallBack bool) error {
	p.planes = planes
	p.catchUpFindings()
	err := p.apply()
	if p.incomplete() != nil {
		err = p.startWithout()
	} else if err != nil && fallBack {
		if last := p.savedPlan(); last != nil && planes.Apply(last) == nil {
			p.commit(last, true)
			p.refuse(err)
			err = nil
		}
	}
	if err != nil {
		return err
	}
	p.inform(true)
	p.openJournal()
	return nil
}

func (p *Pipeline) inform(starting bool) {
	lacking := func(f *feed) bool {
		return f.source.Name() == p.opts.Required && (!starting || !f.restored) && (!f.taken || p.behind)
	}
	if p.opts.Informed != nil && !slices.ContainsFunc(p.feeds, lacking) {
		p.opts.Informed()
		p.opts.Informed = nil
	}
}

// Run follows the sources until ctx ends or one of them fails.
func (p *Pipeline) Run(ctx context.Context) error {
	p.health.Start()
	if p.lines.moved.Store(p.store.Moved()); p.store.Moved() {
		p.report()
	}
	for ctx.Err() == nil {
		p.inform(false)
		p.save()
		select {
		case <-ctx.Done():
		case err := <-p.failed:
			return err
		case task := <-p.tasks:
			task()
		case <-p.wake:
			p.step(ctx)
		case <-p.resolver.Changed():
			clusters, answers := p.resolver.Refreshed()
			p.applyClusters(p.health.Clusters(clusters))
			p.saveAnswers(answers)
		case <-p.health.Changed():
			p.applyClusters(p.health.Refreshed())
		case <-p.retry:
			p.applyOrRefuse()
		case <-p.lines.due:
			p.correctLines()
		case <-p.reports:
			p.report()
		}
	}
	return nil
}

func (p *Pipeline) step(ctx context.Context) {
	before, wasHeld := p.wanted, p.held
	p.update(ctx)
	newRules, patience := p.planned.Serial != before.Serial, time.Duration(0)
	if newRules {
		patience = lookupPatience
	}
	p.forgetRealNames(p.resolve(p.planned, patience))
	p.lines.moved.Store(p.store.Moved())
	p.advance(before)
	if (newRules || wasHeld != p.held) && len(p.state.Diagnostics) <= manyProblems {
		p.report()
	} else if p.reports == nil {
		p.reports = time.After(reportDelay)
	}
}

// Between runs a function between two updates, and reports false if ctx ends before it can.
func (p *Pipeline) Between(ctx context.Context, task func()) bool {
	done := make(chan struct{})
	select {
	case p.tasks <- func() { task(); close(done) }:
		<-done
		return true
	case <-ctx.Done():
		return false
	}
}

// Reload has the sources read everything afresh, and returns once that is in force and in State. The context is that of Run.
func (p *Pipeline) Reload(ctx context.Context) {
	for _, f := range p.feeds {
		if reloader, ok := f.source.(source.Reloader); ok {
			reloader.Reload(ctx)
		}
	}
	p.Between(ctx, func() {
		p.step(ctx)
		p.report()
	})
}

// Suspend lets go of the journal, for a successor. It is for a task of
// Between, which must then either resume or end the context of Run.
func (p *Pipeline) Suspend() (resume func()) {
	entries := p.journal.Close()
	p.journal = nil
	return func() { p.journal = journal.Create(p.opts.Journal, entries, p.log) }
}

// Close waits for the sources, whose context must have ended, and saves what is pending.
func (p *Pipeline) Close() {
	p.running.Wait()
	if p.resolver != nil {
		p.resolver.Close()
		p.health.Close()
	}
	if p.journal != nil {
		p.save()
		p.journal.Close()
	}
}
