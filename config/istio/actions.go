package istio

import (
	"encoding/base64"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"shunt/config/internal/doc"
	"shunt/config/internal/readkit"
	"shunt/config/model"
)

const maxDirectBody = 1 << 20

var redirectCodes = []int{
	http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect,
}

// redirectStatus is that of a redirect that names none.
func (r *reader) redirectStatus(at doc.Value) int {
	if r.draft {
		return http.StatusFound
	}
	r.draftDiffers(at, "the redirect is a 301", "it is a 302")
	return http.StatusMovedPermanently
}

func (r *reader) redirect(o *doc.Object) *model.Redirect {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	which, path := o.OneOf("uri", "prefixRewrite")
	redirect := &model.Redirect{
		Scheme: o.Get("scheme").Enum("http", "https"), Authority: readkit.Authority(o.Get("authority")),
		Path: readkit.Path(path), PathIsPrefix: which == "prefixRewrite",
	}
	switch which, port := o.OneOf("port", "derivePort"); {
	case which == "port":
		redirect.PortChoice, redirect.Port = model.PortFixed, port.Port()
	case which == "":
	case port.Enum("FROM_PROTOCOL_DEFAULT", "FROM_REQUEST_PORT") == "FROM_REQUEST_PORT":
		redirect.PortChoice = model.PortOfListener
	default:
		redirect.PortChoice = model.PortOfScheme
	}
	if *redirect == (model.Redirect{}) {
		o.Errorf("the redirect changes nothing; set uri, authority, scheme or port")
	}
	code := o.Get("redirectCode")
	if redirect.Status = int(code.Uint32()); redirect.Status == 0 {
		redirect.Status = r.redirectStatus(o.Value)
	} else if !slices.Contains(redirectCodes, redirect.Status) {
		code.Invalid("301, 302, 303, 307 or 308")
	}
	return redirect
}

func readDirect(o *doc.Object) *model.DirectResponse {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	direct := &model.DirectResponse{Status: int(o.Require("status").Int(200, 599))}
	body := o.Get("body").Object()
	defer body.Done()
	which, content := body.OneOf("string", "bytes")
	if direct.Body = []byte(content.Text()); which == "bytes" {
		direct.Body = readBase64(content)
	}
	if len(direct.Body) > maxDirectBody {
		content.Errorf("the body has %d bytes and the limit is %d; serve it from a backend", len(direct.Body), maxDirectBody)
	}
	return direct
}

// readBase64 takes either alphabet, with or without padding, as protobuf's JSON does.
func readBase64(v doc.Value) []byte {
	data, err := base64.RawStdEncoding.DecodeString(strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(v.Text()))
	if err != nil {
		v.Invalid("base64")
	}
	return data
}

func readRewrite(o *doc.Object) *model.Rewrite {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	rewrite := &model.Rewrite{Authority: readkit.Authority(o.Get("authority"))}
	switch which, v := o.OneOf("uri", "uriRegexRewrite"); {
	case which == "uriRegexRewrite":
		rewrite.Regex, rewrite.Substitution = readRegexRewrite(v.Object())
	case v.Text() == " ": // A common way to strip a prefix, since "" means no rewrite.
		v.Warnf(`a space is not a path, and is read as "/"; to strip a prefix, end it with a slash and rewrite to "/"`)
		rewrite.Path = "/"
	default:
		if rewrite.Path = readkit.Path(v); *rewrite == (model.Rewrite{}) {
			o.Errorf("the rewrite changes nothing; set uri, uriRegexRewrite or authority")
		}
	}
	return rewrite
}

func readRegexRewrite(o *doc.Object) (*regexp.Regexp, string) {
	defer o.Done()
	return readkit.RegexRewrite(o.Require("match"), o.Get("rewrite"))
}

// mirrors reads the fields of a rule that ask for copies.
func (r *reader) mirrors(rule *doc.Object) []model.Mirror {
	share := 100.0
	if v := rule.Get("mirrorPercent"); v.Exists() {
		share = float64(unwrap(v).Int(0, 100))
	}
	if v := rule.Get("mirrorPercentage"); v.Exists() {
		share = percent(v)
	}
	which, v := rule.OneOf("mirror", "mirrors")
	if which == "mirror" {
		return []model.Mirror{{Destination: r.destination(v), Chance: model.Chance{Percent: share}}}
	}
	if share != 100 {
		rule.Warnf("mirrorPercentage applies to mirror alone and has no effect here; give each of mirrors a percentage")
	}
	var mirrors []model.Mirror
	for o := range readkit.Objects(blocks(v)) {
		mirror := model.Mirror{Destination: r.destination(o.Require("destination")), Chance: model.Chance{Percent: 100}}
		if v := o.Get("percentage"); v.Exists() {
			mirror.Chance.Percent = percent(v)
		}
		mirrors = append(mirrors, mirror)
	}
	return mirrors
}

func (r *reader) cors(o *doc.Object) *model.CORS {
	if !o.Exists() {
		return nil
	}
	defer o.Done()
	cors := &model.CORS{
		Methods: tokens(o.Get("allowMethods")), Headers: tokens(o.Get("allowHeaders")), Expose: tokens(o.Get("exposeHeaders")),
		Credentials: o.Get("allowCredentials").Bool(), ExposeOnResponses: true,
		AnswerUnmatched: o.Get("unmatchedPreflights").Enum("UNSPECIFIED", "FORWARD", "IGNORE") == "IGNORE",
	}
	cors.Origins = doc.Each(o.Get("allowOrigins"), func(v doc.Value) model.StringMatch {
		// As in Envoy, a test that "*" passes allows every origin.
		if origin := r.stringMatch(v, true); !origin.Matches("*") {
			return origin
		}
		return model.StringMatch{}
	})
	if plain := o.Get("allowOrigin"); len(cors.Origins) == 0 {
		cors.Origins = readkit.Origins(plain)
	} else if plain.Exists() {
		plain.Warnf("allowOrigin has no effect beside allowOrigins; move its entries there")
	}
	if v := o.Get("maxAge"); v.Exists() {
		age := v.Duration()
		if cors.MaxAge = strconv.FormatInt(int64(age/time.Second), 10); age%time.Second != 0 {
			v.Invalid("a whole number of seconds")
		}
	}
	return cors
}

// tokens joins a list of methods or header names into a header's value.
func tokens(list doc.Value) string {
	return strings.Join(doc.Each(list, func(v doc.Value) string {
		if !httpguts.ValidHeaderFieldValue(v.Text()) || v.Text() == "" {
			v.Invalid("a method or a header name")
		}
		return v.Text()
	}), ",")
}
