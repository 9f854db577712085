package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/fstest"
)

func TestReleasedGoAPIIsKept(t *testing.T) {
	if broken := brokenAPI(t, "github.com/rcanopus/rcanopus", releasedSource(t), ".."); broken != "" {
		t.Errorf("programs that build with the release would not build now:\n%s", broken)
	}
}

func TestGoAPIComparisonFindsBreaks(t *testing.T) {
	releasedSource(t)
	module := func(packages map[string]string) string {
		files := fstest.MapFS{"go.mod": {Data: []byte("module example\n")}}
		for path, code := range packages {
			files[path+"/code.go"] = &fstest.MapFile{Data: []byte("package " + filepath.Base(path) + ";" + code)}
		}
		dir := t.TempDir()
		must(t, os.CopyFS(dir, files))
		return dir
	}
	broken := brokenAPI(t, "example", module(map[string]string{
		"kept":          "func Removed() {}; func Changed(int) {}; type Host interface{ Old() }",
		"gone":          "const Value = 1",
		"internal/free": "func Private() {}",
	}), module(map[string]string{
		"kept": "func Added() {}; func Changed(uint) {}; type Host interface{ Old(); New() }",
	}))
	says(t, broken, "kept.Removed: removed", "kept.Changed: changed", "kept.Host.New: added", "example/gone: removed")
	if strings.Count(broken, "\n") != 3 {
		t.Errorf("an addition or an internal package counts as a break:\n%s", broken)
	}
}

var buildAPIDiff = sync.OnceValue(func() error {
	_, err := output(exec.Command("go", "build", "-C", "testdata/apidiff", "-o", binDir, "golang.org/x/exp/cmd/apidiff"))
	return err
})

// brokenAPI has a line for each incompatible change between two folders of a module, outside its internal packages.
func brokenAPI(t *testing.T, module, oldDir, newDir string) string {
	t.Helper()
	must(t, buildAPIDiff())
	apidiff := func(dir string, args ...string) string {
		t.Helper()
		command := exec.CommandContext(t.Context(), filepath.Join(binDir, "apidiff"), append([]string{"-m"}, args...)...)
		command.Dir = dir
		return mustOutput(t, command)
	}
	exports := t.TempDir()
	apidiff(oldDir, "-w", filepath.Join(exports, "old"), module)
	apidiff(newDir, "-w", filepath.Join(exports, "new"), module)
	return apidiff(exports, "-incompatible", "old", "new")
}
