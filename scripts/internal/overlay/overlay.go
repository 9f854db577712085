// Package overlay builds test programs from edited sources, and leaves the files on disk as they are.
package overlay

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// Edit replaces the one occurrence of Old in File with New. Any run of white space in Old matches any other.
type Edit struct {
	File, Old, New string
}

// Find returns where Old starts and ends in the file's source.
func (e Edit) Find(source string) (start, end int, err error) {
	words := strings.Fields(e.Old)
	for i, word := range words {
		words[i] = regexp.QuoteMeta(word)
	}
	pattern, err := regexp.Compile(strings.Join(words, `\s+`))
	if err != nil {
		return 0, 0, err
	}
	found := pattern.FindAllStringIndex(source, -1)
	if len(found) != 1 {
		return 0, 0, fmt.Errorf("%s has %q %d times, not once", e.File, e.Old, len(found))
	}
	return found[0][0], found[0][1], nil
}

// Files holds the text that the compiler sees instead of a file's own, by absolute path.
type Files map[string]string

// Apply makes the edits, in order, to the files under root.
func (f Files) Apply(root string, edits []Edit) error {
	for _, edit := range edits {
		path := filepath.Join(root, edit.File)
		source, edited := f[path]
		if !edited {
			stored, err := os.ReadFile(path)
			if err != nil {
				return err
			}
			source = string(stored)
		}
		start, end, err := edit.Find(source)
		if err != nil {
			return err
		}
		f[path] = source[:start] + edit.New + source[end:]
	}
	return nil
}

// Build describes one call of the compiler.
type Build struct {
	// Module is the folder with go.mod.
	Module string
	Files  Files
	Tags   string
	// GOROOT is empty for the go command on the PATH.
	GOROOT string
}

// Tests compiles the tests in a folder of the module, into dir.
func (b Build) Tests(ctx context.Context, dir, folder string) error {
	replace := map[string]string{}
	for path, text := range b.Files {
		replace[path] = filepath.Join(dir, fmt.Sprintf("%d-%s", len(replace), filepath.Base(path)))
		if err := os.WriteFile(replace[path], []byte(text), 0o600); err != nil {
			return err
		}
	}
	index, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		return err
	}
	if err := os.WriteFile(Index(dir), index, 0o600); err != nil {
		return err
	}
	// Stack dumps need no debugging tables, and the link takes half as long without them.
	args := []string{"test", "-c", "-vet=off", "-ldflags=-w", "-tags", b.Tags, "-overlay", Index(dir), "-o", Program(dir, folder), "./" + folder}
	program, env := "go", os.Environ()
	if b.GOROOT != "" {
		program, env = filepath.Join(b.GOROOT, "bin", "go"), append(env, "GOROOT="+b.GOROOT, "GOTOOLCHAIN=local")
	}
	command := exec.CommandContext(ctx, program, args...)
	command.Dir, command.Env = b.Module, env
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("compiling: %w\n%s", err, output)
	}
	return nil
}

// Program is where Tests leaves its result.
func Program(dir, folder string) string { return filepath.Join(dir, filepath.Base(folder)+".test") }

// Index is where Tests leaves the file for the go command's flag -overlay.
func Index(dir string) string { return filepath.Join(dir, "overlay.json") }
