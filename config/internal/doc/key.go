package doc

import (
	"encoding/base64"
	"strings"
)

// Withheld stands where a private key was written.
const Withheld = "(a private key, withheld)"

// HoldsKey reports whether text has a private key in PEM, as it is or in base64.
func HoldsKey(text string) bool {
	const armour = "PRIVATE KEY-----"
	decoded, _ := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
	return strings.Contains(text, armour) || strings.Contains(string(decoded), armour)
}
