package l7

import (
	"iter"

	"shunt/config/plan"
	"shunt/l7/internal/exchange"
	"shunt/l7/route"
)

// Preview is what would become of a request.
type Preview = exchange.Preview

// Explain follows a request by the code that live traffic takes, but draws and sends nothing.
// Its headers are the fields, and the Scheme https says that the proxy has terminated TLS.
func Explain(server *plan.HTTPServer, runtime map[string]int64, req route.Request, fields route.Fields) Preview {
	return exchange.Explain(server, runtime, req, fields)
}

// RouteLabels yields each route of a table with the name that it has in metrics and logs.
func RouteLabels(table *plan.RouteTable) iter.Seq2[*plan.Route, string] {
	return exchange.Labels(table)
}
