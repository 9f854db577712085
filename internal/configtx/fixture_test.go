package configtx

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/internal/yamlfile"
)

// site is a folder that has each organisation's MSP under its domain, and each
// node's certificate as NAME.pem. Its network is 1x5x2.
type site struct {
	*netgen.Network
	dir string
}

func newSite(tb testing.TB) site {
	tb.Helper()
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{2, 2, 2, 2, 2}}})
	must(tb, err)
	s := site{network, tb.TempDir()}
	must(tb, network.WriteCrypto(s.dir))
	for _, org := range network.Orgs() {
		must(tb, os.Symlink(filepath.Join(org.Dir(), "msp"), filepath.Join(s.dir, org.Domain)))
	}
	for _, node := range network.Nodes {
		s.write(tb, node.Name+".pem", string(node.Certificate))
	}
	return s
}

func (s site) write(tb testing.TB, name, text string) string {
	tb.Helper()
	must(tb, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o644))
	return filepath.Join(s.dir, name)
}

func (s site) plan(text string) (*Plan, error) {
	root, err := yamlfile.Parse(filepath.Join(s.dir, "plan.yaml"), []byte(text))
	if err != nil {
		return nil, err
	}
	return readPlanFile(root)
}

func (s site) genesis(tb testing.TB, text string) (*channelconfig.Config, error) {
	profile, err := ReadProfile(s.write(tb, "configtx.yaml", text), "")
	if err != nil {
		return nil, err
	}
	return profile.Plan.Adopt("trade", profile.Config, 0)
}

// sample returns testdata/configtx.yaml with pairs of old and new text replaced.
func sample(tb testing.TB, edits ...string) string {
	tb.Helper()
	text, err := os.ReadFile("testdata/configtx.yaml")
	must(tb, err)
	for i := 0; i < len(edits); i += 2 {
		if !strings.Contains(string(text), edits[i]) {
			tb.Fatalf("the sample does not say %q", edits[i])
		}
	}
	return strings.NewReplacer(edits...).Replace(string(text))
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(tb testing.TB, err error, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			tb.Errorf("got error %v; want one that says %q", err, part)
		}
	}
}
