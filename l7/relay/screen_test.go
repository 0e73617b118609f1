package relay

import (
	"bufio"
	"bytes"
	"net/http"
	"regexp"
	"testing"
)

// FuzzFirstLine holds the scanner to a regular expression, however the bytes are split, and to what net/http takes for a request.
func FuzzFirstLine(f *testing.F) {
	for _, seed := range []string{
		"GET / HTTP/1.1\r\n\r\n", "\r\n get\t/ \thttp/1.0\n\n", "PRI * HTTP/2.0\r\n\r\n", "GET /hhttp/ htHTTP/", "get key\r\nGET / HTTP/1.1",
		"\x16\x03\x01 http/1.1", "*1\r\n$4\r\nPING\r\n", `{"url": " http/"}`, "OPTIONS rtsp://a RTSP/1.0\r\n", "GET / HTTP\x0f1.1",
	} {
		f.Add([]byte(seed), uint8(3))
	}
	requestLine := regexp.MustCompile("^[ \t-\r]*[!#$%&'*+.^_`|~0-9A-Za-z-]+([ \t\v\f\r][^\n]*)?[ \t\v\f\r][hH][tT][tT][pP]/")
	f.Fuzz(func(t *testing.T, data []byte, at uint8) {
		var whole, split firstLine
		whole.scan(data)
		split.scan(data[:min(int(at), len(data))])
		split.scan(data[min(int(at), len(data)):])
		_, err := http.ReadRequest(bufio.NewReader(bytes.NewReader(data)))
		if isRequest := whole == request; whole != split || isRequest != requestLine.Match(data) || err == nil && !isRequest {
			t.Errorf("%q is %d whole and %d in two parts; net/http says %v", data, whole, split, err)
		}
	})
}
