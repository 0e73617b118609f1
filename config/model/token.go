package model

import (
	"crypto/rsa"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
)

// TokenPolicy checks the JSON Web Tokens that requests carry.
type TokenPolicy struct {
	Attachment
	Rules []*TokenRule
}

// TokenRule is the tokens of one issuer.
type TokenRule struct {
	Origin Origin
	// Issuer, if empty, is whoever holds the keys. Audiences, if empty, are any.
	Issuer    string
	Audiences []string
	// Required refuses a request that has no such token.
	Required bool

	// Keys is a JSON Web Key Set. Without one, Source has it, and if that has no URL no token is valid.
	Keys   string
	Source KeySource

	// Headers, Parameters and Cookies are where tokens are looked for.
	Headers             []TokenHeader
	Parameters, Cookies []string
	// Forward leaves the token's header or parameter in the request.
	Forward bool

	// PayloadHeader and ClaimHeaders are set from a valid token, and never taken from the client.
	PayloadHeader string
	ClaimHeaders  []ClaimHeader
	// WordLists are the claims whose text is a list of words.
	WordLists [][]string
}

// KeySource is where a key set is fetched from.
type KeySource struct {
	URL string
	// Discover says that URL has the issuer's OpenID configuration, which names the key set.
	Discover bool
	Timeout  time.Duration
	// OffNode keeps the fetch from loopback, link-local and the node's own addresses, since a tenant has chosen the URL.
	OffNode bool
}

// TokenHeader is a header, in lower case, that has a token after a prefix.
type TokenHeader struct{ Name, Prefix string }

// ClaimHeader copies a claim to a header, whose Name is in lower case.
type ClaimHeader struct {
	Name  string
	Claim []string
}

// ParseKeySet returns the keys of a JSON Web Key Set that can verify a signature.
// It passes over the others, as RFC 7517 asks, and fails if that leaves none.
func ParseKeySet(text []byte) ([]jose.JSONWebKey, error) {
	var set struct{ Keys []json.RawMessage }
	if err := json.Unmarshal(text, &set); err != nil {
		return nil, fmt.Errorf(`it is not JSON of the form {"keys": [...]}: %w`, err)
	}
	var keys []jose.JSONWebKey
	problem := errors.New(`it lists nothing under "keys" that is for signatures`)
	for i, raw := range set.Keys {
		if key, err := parseKey(raw); err != nil {
			problem = fmt.Errorf("it has no usable key: keys[%d]: %w", i, err)
		} else if key.Use == "" || key.Use == "sig" {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, problem
	}
	return keys, nil
}

// The smallest keys with which a signature is verified at all.
const minSharedBytes, minRSABits = 32, 1024

// parseKey reads only what verifies a signature, and takes padding: issuers are careless about that, and about certificates.
func parseKey(raw []byte) (key jose.JSONWebKey, err error) {
	var members map[string]json.RawMessage
	if err := json.Unmarshal(raw, &members); err != nil {
		return key, err
	}
	needed := map[string]string{}
	for _, name := range []string{"kty", "kid", "alg", "use", "crv", "n", "e", "x", "y", "k"} {
		var text string
		if members[name] != nil && json.Unmarshal(members[name], &text) != nil {
			return key, fmt.Errorf("%q is not text", name)
		}
		if isNumber := len(name) == 1; isNumber {
			text = strings.TrimRight(text, "=")
		}
		if text != "" {
			needed[name] = text
		}
	}
	raw, _ = json.Marshal(needed) // Text cannot fail.
	if err := key.UnmarshalJSON(raw); err != nil {
		return key, err
	}
	switch k := key.Key.(type) {
	case []byte:
		if len(k) < minSharedBytes {
			err = fmt.Errorf("a shared key of %d bytes can be guessed; use one of %d or more", len(k), minSharedBytes)
		}
	case *rsa.PublicKey:
		if k.N.BitLen() < minRSABits {
			err = fmt.Errorf("an RSA key of %d bits can be broken; use one of 2048 or more", k.N.BitLen())
		}
	}
	return key, err
}
