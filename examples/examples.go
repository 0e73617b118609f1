// Package examples holds the rule files of "shunt demo", so that the binary needs no checkout.
package examples

import "embed"

// Demo has the files of the demo folder.
//
//go:embed demo
var Demo embed.FS
