//go:build seeded

package sim

import _ "unsafe"

// seedRuntime decides the schedule of the next bubble. scripts/internal/seeded adds it to the runtime.
//
//go:linkname seedRuntime runtime.seededStart
func seedRuntime(seed uint64)
