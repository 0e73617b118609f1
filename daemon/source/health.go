package source

import "time"

// Cause is the kind of trouble that a source has. It is a metric's label.
type Cause string

// The causes.
const (
	// Unread is a source that has met no trouble, but has not been read in full yet.
	Unread Cause = "unread"
	// Unreachable is a server that is away, hangs, or answers with an error.
	Unreachable Cause = "unreachable"
	// Denied is credentials that are missing, refused, or do not allow enough.
	Denied Cause = "denied"
	// Misconfigured is a setting that does not fit the server.
	Misconfigured Cause = "misconfigured"
	// Unreadable is a folder that is gone or cannot be listed.
	Unreadable Cause = "unreadable"
	// Unwatched is a folder whose changes are noticed late.
	Unwatched Cause = "unwatched"
)

// Health says whether the inputs that a source has delivered are up to date. The zero value says that they are.
type Health struct {
	// Cause and Reason say why they may be stale, and Since is when the source first noticed.
	Cause  Cause
	Reason string
	Since  time.Time
	// Limited says what the source may not see, where that can be by design.
	Limited string
	// Writer says that this daemon is the one that writes the status of the source's objects.
	Writer bool
	// Unwritten says why it cannot write that, or cannot be elected to. The inputs are not affected.
	Unwritten string
}

// Monitor is a Source that knows when it is stale.
type Monitor interface {
	// Health is safe for concurrent use, and does not block.
	Health() Health
}
