package config

import "shunt/config/internal/doc"

// Suggest returns `; did you mean "x"?` for the choice nearest to a word, or "" if none is near.
func Suggest(word string, choices []string) string { return doc.Suggest(word, choices) }
