package cli

import (
	"strings"
	"testing"
)

// No case gets as far as a network: there is no orderer on PATH.
func TestCommandLines(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	t.Chdir(t.TempDir())
	for _, test := range []struct {
		line   string
		code   int
		wanted string
	}{
		{"", 0, "devnet"},
		{"version", 0, " Version: development\n"},
		{"--version", 0, " Version: development\n"},
		{"devnet --help", 0, "--peer-protocol etcdraft|BFT"},
		{"completion bash", 0, "__start_rcanopus"},
		{"migrate cancel --help", 0, "Examples:\n  rcanopus migrate cancel --channel"},
		{"ledger --help", 0, "Examples:\n  rcanopus ledger "},
		{"status", exitFailure, "give the HOST:PORT"},
		{"devent", exitUsage, "Did you mean this?\n\tdevnet"},
		{"devnet", exitUsage, `required flag(s) "dir" not set`},
		{"devnet --dir net --nodes 4", exitUsage, "unknown flag: --nodes\nRun \"rcanopus devnet --help\""},
		{"devnet --dir net 3x4x1", exitUsage, "3x4x1"},
		{"devnet --dir net --base-port high", exitUsage, `invalid argument "high"`},
		{"devnet --dir=", exitFailure, "give one with --dir"},
		{"devnet --dir net --topology 3,4,1", exitFailure, "as in 3x4x1"},
		{"devnet --dir net --topology 1x1x9", exitFailure, "7 nodes per superleaf"},
		{"devnet --dir net --peer-protocol raft", exitFailure, "use etcdraft or BFT"},
		{"devnet --dir net --protocol BFT", exitUsage, "use 1 or 2"},
		{"compose --dir net --protocol 0", exitUsage, "use 1 or 2"},
		{"devnet --dir net --base-port -1", exitFailure, "choose from 1 to 65535"},
		{"devnet --dir net --timeout 0s", exitFailure, "give a --timeout"},
		{"devnet --dir net", exitFailure, `run "make build"`},
		{"demo --topology three", exitFailure, "as in 3x4x1"},
		{"demo --transactions 0", exitFailure, "of at least 1"},
		{"demo --timeout -1s", exitFailure, "give a --timeout"},
		{"demo", exitFailure, `run "make build"`},
	} {
		var stdout, stderr strings.Builder
		// Given nil, cobra would read this process's own arguments.
		code := Run(t.Context(), append([]string{}, strings.Fields(test.line)...), &stdout, &stderr)
		said, silent := stderr.String(), stdout.String()
		if test.code == 0 {
			said, silent = silent, said
		}
		if code != test.code || !strings.Contains(said, test.wanted) || silent != "" {
			t.Errorf("rcanopus %s: want code %d and %q, got %d with output %q and errors %q", test.line, test.code, test.wanted, code, &stdout, &stderr)
		}
	}
}
