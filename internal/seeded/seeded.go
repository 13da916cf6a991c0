// Package seeded makes property tests repeatable.
package seeded

import (
	"flag"
	"testing"
)

// Main runs a package's tests with a fixed seed for rapid, unless -rapid.seed gives another.
func Main(m *testing.M) {
	if seed := flag.Lookup("rapid.seed"); seed != nil && seed.Value.String() == "0" {
		_ = seed.Value.Set("1")
	}
	m.Run()
}
