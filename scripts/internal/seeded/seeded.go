// Package seeded builds the simulation on a Go runtime in which one number decides all that is left
// to chance inside a synctest bubble: which goroutine runs next, which case a select takes, the order
// of simultaneous timers and of maps, and math/rand. A goroutine runs until it waits.
//
// The runtime is the installed one with the edits below, which exist only during the build.
package seeded

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/rcanopus/rcanopus/scripts/internal/overlay"
)

// Simulation is the package that seeds this runtime.
const Simulation = "consensus/internal/sim"

var (
	//go:embed runtime.go.txt
	runtimeAddition string
	//go:embed maps.go.txt
	mapsAddition string
	//go:embed x509.go.txt
	x509Addition string
)

const mapsPackage = "internal/runtime/maps"

// Environ returns the environment that a program needs on this runtime.
func Environ() []string { return append(os.Environ(), "GOMAXPROCS=1", "GOGC=off", "GOMEMLIMIT=off") }

func after(file, anchor, text string) overlay.Edit {
	return overlay.Edit{File: file, Old: anchor, New: anchor + "\n" + text + "\n"}
}

func before(file, anchor, text string) overlay.Edit {
	return overlay.Edit{File: file, Old: anchor, New: text + "\n" + anchor}
}

var edits = []overlay.Edit{
	// The keys of the maps' hash function are drawn when the process starts.
	before("runtime/rand.go", "globalRand.state.Init(*seed)", "clear(seed[:])"),
	after("runtime/rand.go", "func rand() uint64 {", "if getg().bubble != nil { return seededPeek() }"),
	{File: "math/rand/rand.go", Old: "runtime_rand runtime.rand", New: "runtime_rand runtime.seededRand"},
	{File: "math/rand/v2/rand.go", Old: "runtime_rand runtime.rand", New: "runtime_rand runtime.seededRand"},
	{File: "runtime/select.go", Old: "cheaprandn(uint32(norder + 1))", New: "uint32(seededRand() % uint64(norder+1))"},
	{File: "runtime/time.go", Old: "t.rand = cheaprand()", New: "t.rand = uint32(seededNext())"},

	// The bubble's goroutines have a queue of their own, which comes first.
	after("runtime/proc.go", "func runqput(pp *p, gp *g, next bool) {", "if gp.bubble != nil { seededPut(gp); return }"),
	before("runtime/proc.go", "now, pollUntil, _ := pp.timers.check(0, nil)", "if seeded.count > 0 { return seededPick(), false, false }"),
	after("runtime/synctest.go", "gopark(synctestidle_c, nil, waitReasonSynctestRun, traceBlockSynctest, 0)", "seededCollect(gp)"),

	// Real time must neither interrupt a goroutine nor decide who gets a mutex.
	after("runtime/proc.go", "func retake(now int64) uint32 {", "if gomaxprocs == 1 { return 0 }"),
	{File: "internal/sync/mutex.go", Old: "starvationThresholdNs = 1e6", New: "starvationThresholdNs = 1 << 62"},

	// Keys that seededHash does not tell apart cannot be split between tables.
	{File: mapsPackage + "/table.go", Old: "const maxTableCapacity = 1024", New: "const maxTableCapacity = 1 << 13"},
	after(mapsPackage+"/table.go", "func (t *table) split(typ *abi.MapType, m *Map) {",
		`if holdsAddress(typ.Key) { fatal("a map with pointer keys is too large for a build that replays") }`),

	// This one only saves time, because every node verifies the same certificates.
	{File: "crypto/x509/x509.go", Old: "ecdsa.VerifyASN1(", New: "verifyOnce("},
}

// Build returns how to compile the module on this runtime. It needs dir until that is done.
func Build(ctx context.Context, module, dir string) (overlay.Build, error) {
	query := exec.CommandContext(ctx, "go", "env", "GOROOT", "GOVERSION")
	query.Dir = module
	answer, err := query.Output()
	if err != nil {
		return overlay.Build{}, fmt.Errorf("asking go where it is installed: %w", err)
	}
	installed, version, _ := strings.Cut(strings.TrimSpace(string(answer)), "\n")
	// Go refuses an overlay inside its module cache, which is where it keeps a toolchain that it downloaded.
	root := filepath.Join(dir, "goroot")
	if err := os.Symlink(installed, root); err != nil {
		return overlay.Build{}, err
	}
	files, err := edited(root, version)
	return overlay.Build{Module: module, Files: files, Tags: "seeded", GOROOT: root}, err
}

func edited(root, version string) (overlay.Files, error) {
	sources := filepath.Join(root, "src")
	files := overlay.Files{
		filepath.Join(sources, "runtime", "seeded.go"):     runtimeAddition,
		filepath.Join(sources, mapsPackage, "seeded.go"):   mapsAddition,
		filepath.Join(sources, "crypto/x509", "seeded.go"): x509Addition,
	}
	if err := errors.Join(rehash(files, filepath.Join(sources, mapsPackage)), files.Apply(sources, edits)); err != nil {
		return nil, fmt.Errorf("the edits for exact replay do not fit %s: %w; use the Go that go.mod names, or update scripts/internal/seeded", version, err)
	}
	return files, nil
}

// rehash makes the maps in a folder call seededHash.
func rehash(files overlay.Files, dir string) error {
	const call = "typ.Hasher("
	paths, err := filepath.Glob(filepath.Join(dir, "*.go"))
	if err != nil {
		return err
	}
	calls := 0
	for _, path := range paths {
		source, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		if count := strings.Count(string(source), call); count > 0 {
			files[path], calls = strings.ReplaceAll(string(source), call, "seededHash(typ, "), calls+count
		}
	}
	if calls == 0 {
		return fmt.Errorf("%s never has %q", mapsPackage, call)
	}
	return nil
}
