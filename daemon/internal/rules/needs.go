package rules

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"time"

	"shunt/config"
	"shunt/config/model"
	"shunt/config/plan"
	"shunt/daemon/source"
)

// A selective source delivers only the endpoints and pods that a plan needs, so a plan is made before it has them.
// It is put in force once they have come. Until then the one before it stays, and follows its endpoints.

// needsPatience is how long a plan waits for them before that is reported.
const needsPatience = 10 * time.Second

// want tells the selective sources some needs, and gives the store what those that have been read have at hand for them.
func (p *Pipeline) want(needs model.Needs) {
	p.needs = needs
	for _, f := range p.feeds {
		if !f.isSelective() {
			continue
		}
		if f.asked = f.source.(source.Selective).Want(needs); f.taken {
			p.changeAll(f, f.takeWanted())
		}
	}
}

func (f *feed) isSelective() bool {
	_, is := f.source.(source.Selective)
	return is
}

// supply adds to the plan what is at hand of its new needs. It takes no other change:
// where those come faster than plans are made, no plan would ever be put in force.
func (p *Pipeline) supply() {
	for again := slices.ContainsFunc(p.feeds, (*feed).isSelective); again; again = p.revise() {
		needs := p.store.Needs()
		if reflect.DeepEqual(needs, p.needs) {
			return
		}
		p.want(needs)
	}
}

// owes reports whether the store lacks inputs of a source that its plan needs. One that has
// not been read owes nothing: it has told of no Service either, or its saved inputs stand in.
func (f *feed) owes() bool { return f.taken && f.met < f.asked }

// incomplete returns why the wanted plan may not be put in force yet, or nil.
func (p *Pipeline) incomplete() error {
	if at := slices.IndexFunc(p.feeds, (*feed).owes); at >= 0 {
		return fmt.Errorf("the source %s has not yet listed the pods and nodes that the new rules need", p.feeds[at].source.Name())
	}
	return nil
}

// isFitForOld reports whether a held plan's cluster has news for the one in force. It may lack what its new policy needs.
func isFitForOld(held, old *plan.Cluster) bool {
	return len(held.Endpoints) > 0 && reflect.DeepEqual(held.Policy.Balancer, old.Policy.Balancer) &&
		reflect.DeepEqual(held.Policy.Outlier, old.Policy.Outlier) && !reflect.DeepEqual(held.Endpoints, old.Endpoints)
}

// awaitNeeds completes the first plan. It gives up after a time, if there is no daemon that steers meanwhile.
func (p *Pipeline) awaitNeeds(ctx context.Context, alone func() bool) error {
	for began := time.Now(); p.incomplete() != nil && (time.Since(began) < needsPatience || !alone()); {
		select {
		case <-p.wake:
			p.update(ctx)
		case <-time.After(time.Second):
		case err := <-p.failed:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// startWithout puts a plan in force as if the sources that owe inputs were away, with their saved inputs standing in.
func (p *Pipeline) startWithout() error {
	store := config.NewStore(p.opts.Config)
	for _, input := range p.store.Inputs() {
		if owner := p.owners[input.Name]; owner == nil || !owner.owes() {
			store.Put(input)
		}
	}
	for _, entry := range p.saved {
		if slices.ContainsFunc(p.feeds, func(f *feed) bool { return f.owes() && f.source.Name() == entry.Source }) {
			store.Put(inputOf(entry))
		}
	}
	standIn := p.resolveOther(store)
	if err := p.planes.Apply(standIn); err != nil {
		return err
	}
	p.commit(standIn, true)
	p.held = true
	p.refuse(p.incomplete())
	return nil
}
