// Package tokentest issues tokens for tests.
package tokentest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/json"
	"testing"

	"github.com/go-jose/go-jose/v4"
)

// Key signs tokens.
type Key struct {
	jose.JSONWebKey
	t testing.TB
}

// NewKey returns one for ES256.
func NewKey(t testing.TB, id string) Key {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	return KeyOf(t, id, jose.ES256, private)
}

// KeyOf takes a private key, or the bytes of a shared one.
func KeyOf(t testing.TB, id string, algorithm jose.SignatureAlgorithm, private any) Key {
	return Key{jose.JSONWebKey{Key: private, KeyID: id, Algorithm: string(algorithm)}, t}
}

// Sign returns a token with a payload, which need not be valid.
func (k Key) Sign(payload string) string {
	k.t.Helper()
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(k.Algorithm), Key: k.JSONWebKey}, nil)
	if err != nil {
		k.t.Fatal(err)
	}
	signed, err := signer.Sign([]byte(payload))
	if err != nil {
		k.t.Fatal(err)
	}
	text, _ := signed.CompactSerialize() // It has one signature.
	return text
}

// Set returns the JSON Web Key Set that verifies some keys' tokens.
func Set(keys ...Key) string {
	var set jose.JSONWebKeySet
	for _, k := range keys {
		if _, shared := k.Key.([]byte); !shared {
			k.JSONWebKey = k.Public()
		}
		set.Keys = append(set.Keys, k.JSONWebKey)
	}
	text, err := json.Marshal(set)
	if err != nil {
		keys[0].t.Fatal(err)
	}
	return string(text)
}
