package integration

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

// releasedCommit is the release that users have. This program must keep what that one offers, and run beside it.
const releasedCommit = "5f1f80f96b070f3b39f48f2f0833ffbf5eff0c90"

var errNoHistory = errors.New("the Git history lacks the released commit " + releasedCommit + `; use a clone, and "git fetch --unshallow" in a shallow one`)

// unpackRelease keeps the source in the user's cache, because Go's build cache knows a package by its path.
var unpackRelease = sync.OnceValues(func() (string, error) {
	raw, err := exec.Command("git", "-C", "..", "archive", "--format=zip", releasedCommit).Output()
	if err != nil {
		return "", fmt.Errorf("%w (git archive: %w)", errNoHistory, err)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = binDir
	}
	dir := filepath.Join(cache, "rcanopus-"+releasedCommit)
	if _, err := os.Stat(dir); err == nil {
		return dir, nil
	}
	archive, err := zip.NewReader(bytes.NewReader(raw), int64(len(raw)))
	if err != nil {
		return "", err
	}
	partial := dir + "." + strconv.Itoa(os.Getpid())
	defer os.RemoveAll(partial)
	if err := os.CopyFS(partial, archive); err != nil {
		return "", err
	}
	// Another run may have been first, and its folder is as good.
	if err := os.Rename(partial, dir); err != nil && !errors.Is(err, os.ErrExist) {
		return "", err
	}
	return dir, nil
})

// releasedSource returns the folder of the release's source.
func releasedSource(tb testing.TB) string {
	tb.Helper()
	if testing.Short() {
		tb.Skip("builds the release, so it is skipped with -short")
	}
	dir, err := unpackRelease()
	if errors.Is(err, errNoHistory) && os.Getenv("CI") != "true" {
		tb.Skip(err)
	}
	must(tb, err)
	return dir
}

var buildRelease = sync.OnceValue(func() error {
	source, err := unpackRelease()
	if err == nil {
		_, err = output(exec.Command("go", "build", "-C", source, "-buildvcs=false", "-o", filepath.Join(binDir, "released")+"/", "./cmd/..."))
	}
	return err
})

// releasedProgram returns the path of one of the release's programs.
func releasedProgram(tb testing.TB, name string) string {
	tb.Helper()
	releasedSource(tb)
	must(tb, buildRelease())
	return filepath.Join(binDir, "released", name)
}

// openReleasedNetwork has the release's devnet command make and first run a network.
// It leaves the nodes stopped, and set to run the release.
func openReleasedNetwork(t *testing.T, shape string) *network {
	t.Helper()
	tool := releasedProgram(t, "rcanopus")
	ports, err := devnet.ReservePortsFor(shape)
	must(t, err)
	t.Cleanup(ports.Release)
	dir := keptDir(t)
	process, _, _ := runDevnetOf(patientContext(t), t, tool, dir, "--topology", shape, "--base-port", strconv.Itoa(ports.Base), "--timeout", patience.String())
	must(t, process.Stop())
	return openNetworkAt(t, devnet.Options{Dir: dir, Orderer: releasedProgram(t, "orderer")})
}

// offer is a set of things that users can rely on, each described in a line.
type offer map[string]bool

// lacks lists what the other offer has and this one has not.
func (o offer) lacks(other offer) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(other)), func(item string) bool { return o[item] })
}

// mustList fails unless a listing found some known items, since an empty one would pass any comparison.
func (o offer) mustList(tb testing.TB, items ...string) {
	tb.Helper()
	for _, item := range items {
		if !o[item] {
			tb.Fatalf("%q is not among %q", item, slices.Sorted(maps.Keys(o)))
		}
	}
}
