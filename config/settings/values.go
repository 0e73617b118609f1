package settings

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"shunt/config/model"
)

// value is a flag that checks its text when it is set, wherever that text comes from.
type value struct {
	kind, text string
	set        func(text string) error
}

func (v *value) String() string { return v.text }
func (v *value) Type() string   { return v.kind }

func (v *value) Set(text string) error {
	v.text = text
	return v.set(text)
}

// list is a value that may be given several times.
type list struct{ *value }

// withDefault sets a value to a constant of this package.
func withDefault(v *value, text string) pflag.Value {
	if err := v.Set(text); err != nil {
		panic(err)
	}
	return v
}

// Choice is a flag that takes one of some words. The first is its default.
func Choice(set func(word string), words ...string) pflag.Value {
	return withDefault(&value{kind: strings.Join(words, "|"), set: func(text string) error {
		if !slices.Contains(words, text) {
			return fmt.Errorf("want %s", strings.Join(words, " or "))
		}
		set(text)
		return nil
	}}, words[0])
}

// either is a Choice that stands for false or true.
func either(target *bool, off, on string) pflag.Value {
	return Choice(func(word string) { *target = word == on }, off, on)
}

// Labels is a flag that takes KEY=VALUE, repeated or joined by commas.
func Labels(target *map[string]string) pflag.Value {
	return list{&value{kind: "KEY=VALUE", set: func(text string) error {
		for pair := range strings.SplitSeq(text, ",") {
			key, value, ok := strings.Cut(pair, "=")
			if key = strings.TrimSpace(key); !ok || key == "" {
				return errors.New("want KEY=VALUE")
			}
			if *target == nil {
				*target = map[string]string{}
			}
			(*target)[key] = strings.TrimSpace(value)
		}
		return nil
	}}}
}

func paths(target *[]string) pflag.Value {
	return list{&value{kind: "path", set: func(text string) error {
		if text == "" {
			return errors.New("want a path")
		}
		*target = append(*target, text)
		return nil
	}}}
}

func names(target *[]string) pflag.Value {
	return list{&value{kind: "names", set: func(text string) error {
		*target = append(*target, strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ' ' })...)
		return nil
	}}}
}

func ranges(target *[]netip.Prefix) pflag.Value {
	return list{&value{kind: "ranges", set: func(text string) error {
		var words []string
		_ = names(&words).Set(text) // It takes any.
		for _, word := range words {
			prefix, err := netip.ParsePrefix(word)
			if err != nil || prefix != prefix.Masked() || prefix.Addr().IsUnspecified() || prefix.Addr().Is4In6() {
				return fmt.Errorf("%q is no range of addresses; want one such as 192.0.2.0/24", word)
			}
			*target = append(*target, prefix)
		}
		return nil
	}}}
}

func folder(target *string, initial string) pflag.Value {
	return withDefault(&value{kind: "dir", set: func(text string) error {
		if *target = text; text == "" {
			return errors.New("want a folder")
		}
		return nil
	}}, initial)
}

func locality(target *model.Locality) pflag.Value {
	return &value{kind: "region/zone/subzone", set: func(text string) error {
		parts := strings.Split(text, "/")
		if len(parts) > 3 || text != "" && slices.Contains(parts, "") {
			return errors.New("want REGION, REGION/ZONE or REGION/ZONE/SUBZONE")
		}
		parts = append(parts, "", "")
		*target = model.Locality{Region: parts[0], Zone: parts[1], Subzone: parts[2]}
		return nil
	}}
}

func podName(target *string) pflag.Value {
	return &value{kind: "namespace/name", set: func(text string) error {
		*target = text
		if parts := strings.Split(text, "/"); text != "" && (len(parts) != 2 || slices.Contains(parts, "")) {
			return errors.New("want NAMESPACE/NAME")
		}
		return nil
	}}
}

// address takes HOST:PORT, or nothing.
func address(target *string, initial string) pflag.Value {
	return withDefault(&value{kind: "string", set: func(text string) error {
		*target = text
		_, port, _ := net.SplitHostPort(text)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil && text != "" {
			return errors.New("want HOST:PORT")
		}
		return nil
	}}, initial)
}

// duration takes a length of time of at least least.
func duration(target *time.Duration, initial string, least time.Duration) pflag.Value {
	return withDefault(&value{kind: "duration", set: func(text string) (err error) {
		if *target, err = time.ParseDuration(text); err != nil || *target < least {
			return fmt.Errorf("want a duration of at least %v, such as 30s", least)
		}
		return nil
	}}, initial)
}

// durationOrOff takes 0, which is its default, or a length of time of at least least.
func durationOrOff(target *time.Duration, least time.Duration) pflag.Value {
	return withDefault(&value{kind: "duration", set: func(text string) (err error) {
		if *target, err = time.ParseDuration(text); err != nil || *target != 0 && *target < least {
			return fmt.Errorf("want a duration of at least %v, such as 5m, or 0 for none", least)
		}
		return nil
	}}, "0s")
}

func count(target *int, initial string) pflag.Value { return atLeast(target, initial, 1) }

func atLeast(target *int, initial string, least int) pflag.Value {
	return withDefault(&value{kind: "number", set: func(text string) (err error) {
		if *target, err = strconv.Atoi(text); err != nil || *target < least || *target > math.MaxInt32 {
			return fmt.Errorf("want a whole number, %d or more", least)
		}
		return nil
	}}, initial)
}

// size takes bytes, with or without KiB, MiB or GiB.
func size(target *int, initial string) pflag.Value {
	return withDefault(&value{kind: "size", set: func(text string) error {
		digits := strings.TrimRight(text, "KMGiB ")
		shift, known := map[string]int{"": 0, "B": 0, "KiB": 10, "Ki": 10, "MiB": 20, "Mi": 20, "GiB": 30, "Gi": 30}[strings.TrimSpace(text[len(digits):])]
		number, err := strconv.ParseInt(digits, 10, 32)
		if err != nil || !known || number < 1 {
			return errors.New("want a size such as 4096, 64KiB or 1MiB")
		}
		*target = int(number) << shift
		return nil
	}}, initial)
}

func fraction(target *float64, initial string) pflag.Value {
	return withDefault(&value{kind: "fraction", set: func(text string) (err error) {
		if *target, err = strconv.ParseFloat(text, 64); err != nil || !(*target >= 0 && *target <= 1) {
			return errors.New("want a number from 0 to 1")
		}
		return nil
	}}, initial)
}
