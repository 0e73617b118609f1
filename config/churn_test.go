package config_test

import (
	"fmt"
	"maps"
	"reflect"
	"strings"
	"testing"

	"shunt/config"
	"shunt/config/internal/configtest"
)

// census counts the elements of the maps and slices that a value leads to, by their types.
type census struct {
	counts map[string]int
	seen   map[[2]any]bool
}

func (c census) add(v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		if key := [2]any{v.Type(), v.Pointer()}; !c.seen[key] {
			c.seen[key] = true
			c.add(v.Elem())
		}
	case reflect.Interface:
		c.add(v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Type().Field(i).Name != "replicas" { // That is a cache with a bound of its own.
				c.add(v.Field(i))
			}
		}
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			c.counts[v.Type().String()]++
			c.add(v.Index(i))
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			c.counts[v.Type().String()]++
			c.add(key)
			c.add(value)
		}
	}
}

func TestWhatHasComeAndGoneLeavesNothing(t *testing.T) {
	const rounds = 20
	for name, f := range fleets {
		store := config.NewStore(config.Options{AssignAddresses: true, Identity: true})
		store.Put(file("common", configtest.Istio("Gateway", "edge", "{servers: [{port: {number: 8080, name: http, protocol: HTTP}, hosts: ['*']}]}")))
		churn := func(from int) map[string]int {
			for i := from; i < from+rounds; i++ {
				text := strings.ReplaceAll(strings.Join(f(i, 0), ""), "[edge]", "[default/edge]")
				store.Put(file(fmt.Sprint(i), strings.ReplaceAll(text, "metadata: {", fmt.Sprintf("metadata: {namespace: n%d, ", i))))
				store.Revise()
				if diags := store.Diagnostics(); diags.HasErrors() {
					t.Fatalf("%s: %v", name, diags)
				}
				store.Delete(fmt.Sprint(i))
				store.Revise()
			}
			c := census{map[string]int{}, map[[2]any]bool{}}
			c.add(reflect.ValueOf(store))
			return c.counts
		}
		before, after := churn(0), churn(rounds)
		if maps.DeleteFunc(after, func(kind string, count int) bool { return count < before[kind]+rounds }); len(after) > 0 {
			t.Errorf("%s: these grow with each one that comes and goes: %v", name, after)
		}
	}
}
