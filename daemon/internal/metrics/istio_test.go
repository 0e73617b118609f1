package metrics

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
)

func TestFollowedAddsToAPageAndNotToAnError(t *testing.T) {
	server := httptest.NewServer(Followed(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/broken" {
			http.Error(w, "broken", http.StatusInternalServerError)
		} else {
			_, _ = io.WriteString(w, "first "+r.Header.Get("Accept"))
		}
	}), func(w io.Writer) error {
		_, err := io.WriteString(w, "second")
		return err
	}))
	defer server.Close()
	for path, want := range map[string]string{"/": "first second", "/broken": "broken\n"} {
		for _, plain := range []bool{true, false} {
			request := httptest.NewRequest(http.MethodGet, server.URL+path, nil)
			request.Header.Set("Accept", "application/vnd.google.protobuf")
			answer, err := (&http.Transport{DisableCompression: plain, DisableKeepAlives: true}).RoundTrip(request)
			if err != nil {
				t.Fatal(err)
			}
			body, err := io.ReadAll(answer.Body)
			if _ = answer.Body.Close(); err != nil || string(body) != want || answer.Uncompressed == plain {
				t.Errorf("%s gives %q, compressed: %v, error: %v", path, body, answer.Uncompressed, err)
			}
		}
	}
}
