package model

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"time"

	"github.com/dlclark/regexp2"
)

const (
	// MaxPatternLength bounds the text of a regular expression.
	MaxPatternLength = 16 << 10
	// patternTimeout bounds one match of a pattern that needs backtracking.
	patternTimeout = 100 * time.Millisecond
)

// Pattern is a compiled regular expression that must match a whole value.
type Pattern struct {
	source    string
	linear    *regexp.Regexp
	backtrack *regexp2.Regexp
}

// CompileRE2 compiles an RE2 pattern.
func CompileRE2(source string) (*Pattern, error) {
	if len(source) > MaxPatternLength {
		return nil, fmt.Errorf("the pattern has %d bytes and the limit is %d", len(source), MaxPatternLength)
	}
	// Parse it alone first: "a)(b" would pass once wrapped.
	parsed, err := syntax.Parse(source, syntax.Perl)
	if err != nil {
		return nil, err
	}
	linear, err := regexp.Compile(`^(?:` + parsed.String() + `)$`)
	if err != nil {
		return nil, err
	}
	return &Pattern{source: source, linear: linear}, nil
}

// CompileECMAScript compiles an ECMAScript pattern. It runs on RE2 where it can.
// Lookaround and backreferences run with a time limit, past which they do not match.
func CompileECMAScript(source string) (*Pattern, error) {
	pattern, err := CompileRE2(source)
	if err == nil || !errors.As(err, new(*syntax.Error)) {
		return pattern, err
	}
	if _, err := regexp2.Compile(source, regexp2.ECMAScript); err != nil {
		return nil, err
	}
	backtrack, err := regexp2.Compile(`^(?:`+source+`)$`, regexp2.ECMAScript)
	if err != nil {
		return nil, err
	}
	backtrack.MatchTimeout = patternTimeout
	return &Pattern{source: source, backtrack: backtrack}, nil
}

// Matches reports whether the whole value matches.
func (p *Pattern) Matches(value string) bool {
	if p.linear != nil {
		return p.linear.MatchString(value)
	}
	matched, err := p.backtrack.MatchString(value)
	return matched && err == nil
}

// String returns the pattern as it was written.
func (p *Pattern) String() string { return p.source }

// Equal reports whether two patterns were written the same.
func (p *Pattern) Equal(other *Pattern) bool {
	return p == other || p != nil && other != nil && p.source == other.source
}
