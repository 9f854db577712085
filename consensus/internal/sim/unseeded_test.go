//go:build !seeded

package sim

// seedRuntime can do nothing on the stock runtime.
func seedRuntime(uint64) {}
