// Package admin is the daemon's API: JSON over HTTP, on a Unix socket that only root can reach.
package admin

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/pprof"
)

// ErrUnavailable, from a handler, tells the client to ask again: a successor is about to answer.
var ErrUnavailable = errors.New("the daemon is stopping")

// NewMux returns the routes that every daemon has. Its parts add their own.
func NewMux() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	return mux
}

// JSON serves what a function returns, or the text of its error.
func JSON[T any](answer func(*http.Request) (T, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		switch result, err := answer(r); {
		case errors.Is(err, ErrUnavailable):
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		case err != nil:
			http.Error(w, err.Error(), http.StatusInternalServerError)
		default:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(result)
		}
	}
}
