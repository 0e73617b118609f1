package envoyv3

import (
	"net/http"
	"strconv"
	"strings"

	"shunt/config/internal/doc"
)

// readStatus reads the StatusCode of a refusal, by its number or by a name such as TooManyRequests. As in Envoy, one below 400 counts as none.
func readStatus(v doc.Value) int {
	const first, last = 100, 599
	text := v.Node().Scalar()
	status, err := strconv.Atoi(text)
	var names []string
	for code := first; err != nil && code <= last; code++ {
		if name := statusName(code); name != "" {
			if names = append(names, name); strings.EqualFold(name, text) {
				status, err = code, nil
			}
		}
	}
	if v.Exists() && (err != nil || status > last) {
		v.Errorf("%s is not an HTTP status%s", doc.Quote(text), doc.Suggest(text, names))
	}
	if status < http.StatusBadRequest {
		return 0
	}
	return status
}

func statusName(code int) string {
	switch code {
	case http.StatusRequestEntityTooLarge:
		return "PayloadTooLarge"
	case http.StatusRequestURITooLong:
		return "URITooLong"
	case http.StatusRequestedRangeNotSatisfiable:
		return "RangeNotSatisfiable"
	}
	return strings.ReplaceAll(strings.ReplaceAll(http.StatusText(code), " ", ""), "-", "")
}
