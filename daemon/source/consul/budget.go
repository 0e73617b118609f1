package consul

// An agent allows one address 200 connections by default, which a daemon shares with
// the machine's other clients and, in a takeover, with the daemon that it replaces.
const (
	// maxLists and maxWatched bound the blocking queries: for entries and the catalog, and for one service each.
	maxLists   = 10
	maxWatched = 12
	// Requests that do not block take turns. A datacenter that is out of reach must not hold up the local one.
	maxTurns       = 6
	maxRemoteTurns = 4
	// maxPolls is the share of maxTurns for polls of the cache, which come in hundreds. What has changed need not queue behind them.
	maxPolls = 4

	maxConnections = maxLists + maxWatched + maxTurns + maxRemoteTurns
)

// budget is a semaphore for each share of the connections.
type budget struct{ lists, watched, local, remote, polls chan struct{} }

func newBudget() budget {
	return budget{
		lists: make(chan struct{}, maxLists), watched: make(chan struct{}, maxWatched),
		local: make(chan struct{}, maxTurns), remote: make(chan struct{}, maxRemoteTurns), polls: make(chan struct{}, maxPolls),
	}
}

// slots is what a query holds for as long as it blocks.
func (b *budget) slots(q query) chan struct{} {
	if q.isHealth() {
		return b.watched
	}
	return b.lists
}

// turns is what any other request holds.
func (b *budget) turns(q query) chan struct{} {
	if q.datacenter != "" {
		return b.remote
	}
	return b.local
}
