package doc

import "regexp"

var accountName = regexp.MustCompile(`^[a-z0-9]([-.a-z0-9]{0,251}[a-z0-9])?$`)

// Account reads the name of a service account, which becomes a part of an identity. It is "" if there is none.
func (v Value) Account() string {
	name := v.Text()
	if name != "" && !accountName.MatchString(name) {
		v.Invalid("the name of a service account, in lower-case letters, digits, hyphens and dots,")
		return ""
	}
	return name
}
