//go:build seeded

package sim

import _ "unsafe"

// seedRuntime decides the next bubble's schedule, and keeps earlier runs from affecting it.
func seedRuntime(seed uint64) {
	clear(fixtures)
	seededStart(seed)
}

// seededStart is what scripts/internal/seeded adds to the runtime.
//
//go:linkname seededStart runtime.seededStart
func seededStart(seed uint64)
