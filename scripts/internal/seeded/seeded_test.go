package seeded

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rcanopus/rcanopus/scripts/internal/overlay"
)

func TestAnotherRuntimeIsRefusedByName(t *testing.T) {
	root := t.TempDir()
	file := filepath.Join(root, "src", edits[0].File)
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(file, []byte("package runtime\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := edited(root, "go9.9")
	for _, want := range []string{"go9.9", edits[0].File, edits[0].Old} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error does not name %q: %v", want, err)
		}
	}
}

// chance prints what the runtime decides. The variable JUNK moves its objects, and makes maps that it does not print.
const chance = `package chance

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"
	_ "unsafe"
)

//go:linkname seededStart runtime.seededStart
func seededStart(seed uint64)

var junk []map[int]*int

func TestChance(t *testing.T) {
	seed, _ := strconv.ParseUint(os.Getenv("SEED"), 10, 64)
	seededStart(seed)
	synctest.Test(t, func(*testing.T) {
		pointers, large := map[*int]bool{}, map[int]bool{}
		for i := range 50 {
			for range os.Getenv("JUNK") {
				junk = append(junk, map[int]*int{i: new(int)})
			}
			pointers[&i] = true
		}
		for i := range 50_000 {
			large[i] = true
		}
		var byPointer, byNumber, selected, scheduled, timed []int
		for key := range pointers {
			byPointer = append(byPointer, *key)
		}
		for key := range large {
			byNumber = append(byNumber, key)
		}
		closed := make(chan int)
		close(closed)
		var all sync.WaitGroup
		for i := range 50 {
			select {
			case <-closed:
				selected = append(selected, i)
			case <-closed:
			}
			all.Go(func() {
				scheduled = append(scheduled, i)
				time.Sleep(time.Second)
				timed = append(timed, i)
			})
		}
		all.Wait()
		fmt.Printf("%v\n%v\n%v\n%v\n%v\n%v\n", byPointer, byNumber[:50], selected, scheduled, timed, rand.Uint64())
	})
}
`

func TestSeedAloneDecidesEachKindOfChance(t *testing.T) {
	if testing.Short() {
		t.Skip("it compiles the runtime")
	}
	module, dir := t.TempDir(), t.TempDir()
	for name, text := range map[string]string{"go.mod": "module chance\n\ngo 1.26\n", "chance_test.go": chance} {
		if err := os.WriteFile(filepath.Join(module, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	build, err := Build(t.Context(), "../../..", dir)
	if build.Module = module; err == nil {
		err = build.Tests(t.Context(), dir, ".")
	}
	if err != nil {
		t.Fatal(err)
	}
	run := func(env ...string) []string {
		command := exec.CommandContext(t.Context(), overlay.Program(dir, "."))
		command.Env = append(Environ(), env...)
		output, err := command.CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return strings.Split(string(output), "\n")
	}
	first, again, other := run("SEED=1"), run("SEED=1", "JUNK=xxx"), run("SEED=2")
	for i, kind := range []string{"a map of pointers", "a large map", "select", "goroutines", "timers", "math/rand"} {
		if first[i] != again[i] || first[i] == other[i] {
			t.Errorf("%s:\nseed 1: %s\nagain:  %s\nseed 2: %s", kind, first[i], again[i], other[i])
		}
	}
}
