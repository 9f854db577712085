// Package sim tests whole networks of the real consenter in one process. It
// holds only tests.
//
// Raft, SmartBFT, the ledger and the signatures are real. The clock
// (testing/synctest), the disks (memfs) and the network (simnet) are not, and
// there is no front end: clients call Chain.Order.
//
// The checkers in check_*_test.go watch every test. A failure names its checker
// in brackets, and scripts/mutants.sh shows that they can fail.
//
// # Seeds
//
//	go test ./consensus/internal/sim -run TestSeeds -seeds 5000 -first 1 -timeout 0
//	go test ./consensus/internal/sim -run TestSeeds -seed 1234 -v
//
// The second form prints the whole trace, with the nodes' logs. Add -debug for
// their debug logs and every message.
//
// A seed fixes the plan: the topology, the tuning, who is Byzantine and how,
// and when each fault and transaction comes. It does not fix the run. Goroutine
// scheduling, Raft's election jitter, keys and signatures are not seeded, and so
// neither is who leads a superleaf or which message a lossy link drops. A
// failure that hangs on a race may need many tries (-count) to come back, so
// keep the trace that it printed. After a panic, the seed is in the label of
// each goroutine in the dump.
package sim
