// Package sim tests whole networks of the real consenter in one process. It
// holds only tests.
//
// Raft, SmartBFT, the ledger and the signatures are real. The clock
// (testing/synctest), the disks (memfs) and the network (simnet) are not, and
// there is no front end: clients call Chain.Order.
//
// The checkers in check_*_test.go watch every test. A failure names its checker
// in brackets, and the bugs in scripts/mutants show that they can fail.
//
// # Seeds
//
//	make soak SEEDS=5000 FIRST=1
//	make replay SEED=1234
//	make replay TEST=TestF16EarlyExit DEBUG=1
//
// A seed fixes the plan: the topology, the tuning, who is Byzantine and how,
// and when each fault and transaction comes. These commands build the tests on
// the runtime of scripts/internal/seeded, where the seed, or a test's name, also
// fixes the schedule, the keys and all other chance. So a replay prints the same
// trace every time, and fails as the seed did in the soak. DEBUG=1 adds the
// nodes' debug logs and every message, and changes nothing in the run.
//
// For that to hold, a run must not read the real clock, print an address, or
// keep anything for the next run outside the map of fixtures.
//
// Plain "go test" and the race detector use the stock runtime. The plan is the
// same there, but the run is not, so keep the trace that a failure prints. After
// a panic, the seed is in the label of each goroutine in the dump.
package sim
