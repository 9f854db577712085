package version

import (
	"strings"
	"testing"
)

// Scripts read these lines from Fabric's programs.
func TestReportHasFabricsLines(t *testing.T) {
	defer func(version, commit string) { Version, CommitSHA = version, commit }(Version, CommitSHA)
	Version, CommitSHA = "v1.2.3", "abc123"
	if report := Report("orderer"); !strings.HasPrefix(report, "orderer:\n Version: v1.2.3\n Commit SHA: abc123\n Go version: go") {
		t.Errorf("the report is %q", report)
	}
}
