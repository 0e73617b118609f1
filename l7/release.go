package l7

import "context"

// Release is Drain for when no daemon follows and no new connection comes. It leaves an idle HTTP/1.1
// connection open until its next answer can say that it is the last, since a close might cross a request.
func (p *Proxy) Release(ctx context.Context) { p.windDown(ctx, stranded) }
