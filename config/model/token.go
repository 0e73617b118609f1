package model

import (
	"encoding/json"
	"errors"
	"fmt"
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
	// OffNode keeps the fetch from loopback and link-local addresses, since a tenant has chosen the URL.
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
		var key jose.JSONWebKey
		if err := key.UnmarshalJSON(raw); err != nil {
			problem = fmt.Errorf("it has no usable key: keys[%d]: %w", i, err)
			continue
		}
		if _, shared := key.Key.([]byte); !shared {
			key = key.Public()
		}
		if key.Use == "" || key.Use == "sig" {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return nil, problem
	}
	return keys, nil
}
