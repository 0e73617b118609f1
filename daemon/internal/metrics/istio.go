package metrics

import (
	"compress/gzip"
	"io"
	"net/http"
	"strings"
	"time"

	"shunt/internal/meter"
)

// These are exported only with Istio's series.
var (
	istioSeries    = define("istio_series", "Sets of labels that Istio's series have.")
	istioCapacity  = define("istio_series_capacity", "Sets of labels that they may have.")
	istioCoarsened = define("istio_series_overflows_total", "Times that traffic was counted with no destination, as its workload had used up its share of them.")
)

func collectMeter(out sink, m *meter.Meter) {
	if m == nil {
		return
	}
	used, limit, coarsened := m.Usage()
	put(out, istioSeries, used)
	put(out, istioCapacity, limit)
	put(out, istioCoarsened, coarsened)
}

const (
	// MaxScrapes is how many are served at once.
	MaxScrapes     = 4
	scrapePatience = time.Minute
)

// Followed serves a page in the text format, and more of that format after it. Istio's series repeat their labels
// on every line, so it compresses the whole if it may.
func Followed(page http.Handler, more func(io.Writer) error) http.Handler {
	turns := make(chan struct{}, MaxScrapes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case turns <- struct{}{}:
			defer func() { <-turns }()
		default:
			http.Error(w, "too many scrapes are under way", http.StatusServiceUnavailable)
			return
		}
		// One that stops reading holds a turn, and a copy of every series.
		control := http.NewResponseController(w)
		_ = control.SetWriteDeadline(time.Now().Add(scrapePatience))
		defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
		out := &answer{ResponseWriter: w, body: w}
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			packer, _ := gzip.NewWriterLevel(w, gzip.BestSpeed) // The level is valid.
			defer packer.Close()
			out.body = packer
		}
		r.Header.Del("Accept")
		if page.ServeHTTP(out, r); out.status == http.StatusOK {
			_ = more(out) // The scraper has gone.
		}
	})
}

type answer struct {
	http.ResponseWriter
	body   io.Writer
	status int
}

func (a *answer) WriteHeader(status int) {
	if _, packed := a.body.(*gzip.Writer); packed {
		a.Header().Set("Content-Encoding", "gzip")
	}
	a.status = status
	a.ResponseWriter.WriteHeader(status)
}

func (a *answer) Write(p []byte) (int, error) {
	if a.status == 0 {
		a.WriteHeader(http.StatusOK)
	}
	return a.body.Write(p)
}
