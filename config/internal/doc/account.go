package doc

import "regexp"

// maxAccountName is not in the pattern, which would hold a copy of its middle for each letter.
const maxAccountName = 253

var accountName = regexp.MustCompile(`^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$`)

// Account reads the name of a service account, which becomes a part of an identity. It is "" if there is none.
func (v Value) Account() string {
	name := v.Text()
	if name != "" && (len(name) > maxAccountName || !accountName.MatchString(name)) {
		v.Invalid("the name of a service account, in lower-case letters, digits, hyphens and dots,")
		return ""
	}
	return name
}
