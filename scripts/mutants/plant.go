package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"hash/fnv"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/scripts/internal/overlay"
)

// switchVariable is the environment variable that turns one bug on, by its label.
const switchVariable = "PLANTED_BUG"

// label names a bug in a program and in the compiler's errors.
func (b *bug) label() string { return "planted-" + digest(b.name) }

func digest(text string) string {
	hash := fnv.New64a()
	hash.Write([]byte(text))
	return fmt.Sprintf("%016x", hash.Sum64())
}

// source is a parsed Go file.
type source struct {
	text string
	tree *ast.File
	file *token.File
}

func parse(name, text string) (source, error) {
	files := token.NewFileSet()
	tree, err := parser.ParseFile(files, name, text, parser.SkipObjectResolution)
	if err != nil {
		return source{}, err
	}
	return source{text, tree, files.File(tree.Pos())}, nil
}

func (s source) between(from, to token.Pos) string {
	return s.text[s.file.Offset(from):s.file.Offset(to)]
}

func (s source) of(node ast.Node) string { return s.between(node.Pos(), node.End()) }

// change is what a bug does to one file.
type change struct {
	bug           *bug
	path          string
	before, after source
}

func (b *bug) changes(module string) (changes []change, err error) {
	files := overlay.Files{}
	if err := files.Apply(module, b.edits); err != nil {
		return nil, err
	}
	for _, name := range slices.Sorted(maps.Keys(files)) {
		stored, err := os.ReadFile(name)
		if err != nil {
			return nil, err
		}
		c := change{bug: b, path: name}
		if c.before, err = parse(name, string(stored)); err != nil {
			return nil, err
		}
		if c.after, err = parse(name, files[name]); err != nil {
			return nil, fmt.Errorf("the result is not Go: %w", err)
		}
		changes = append(changes, c)
	}
	return changes, nil
}

// insertions is text to add to a file, by offset.
type insertions map[int]string

func (in insertions) into(text string) string {
	for _, at := range slices.Backward(slices.Sorted(maps.Keys(in))) {
		text = text[:at] + in[at] + text[at:]
	}
	return text
}

// switched returns code that runs the changed body of a function in place of its own while the bug is on.
// It returns false if the bug changes anything but bodies.
func (c change) switched() (insertions, bool) {
	if len(c.before.tree.Decls) != len(c.after.tree.Decls) {
		return nil, false
	}
	added := insertions{}
	for i, declaration := range c.before.tree.Decls {
		if c.before.of(declaration) == c.after.of(c.after.tree.Decls[i]) {
			continue
		}
		sound, was := declaration.(*ast.FuncDecl)
		faulty, is := c.after.tree.Decls[i].(*ast.FuncDecl)
		if !was || !is || c.before.between(sound.Pos(), sound.Type.End()) != c.after.between(faulty.Pos(), faulty.Type.End()) {
			return nil, false
		}
		call := fmt.Sprintf("func() %s(); return", c.after.of(faulty.Body))
		if results := sound.Type.Results; results != nil {
			call = fmt.Sprintf("return func() %s %s()", c.before.of(results), c.after.of(faulty.Body))
		}
		start := c.before.file.Position(sound.Body.Lbrace + 1)
		added[start.Offset] = fmt.Sprintf("/*line %s:%d*/ if %s == %q { %s }; /*line %s:%d*/",
			c.bug.label(), start.Line, c.switchName(), c.bug.label(), call, c.path, start.Line)
	}
	return added, true
}

// switchName differs between the files of a package.
func (c change) switchName() string { return "planted" + digest(path.Base(c.path)) }

// together returns the files with all of the changes in them, each behind the switch.
func together(changes []change) overlay.Files {
	added, files := map[string]insertions{}, overlay.Files{}
	for _, c := range changes {
		if added[c.path] == nil {
			added[c.path] = insertions{c.before.file.Offset(c.before.tree.Name.End()): `; import plantedOS "os"`}
			files[c.path] = fmt.Sprintf("%s\nvar %s = plantedOS.Getenv(%q)\n", c.before.text, c.switchName(), switchVariable)
		}
		more, _ := c.switched()
		for at, code := range more {
			added[c.path][at] += code
		}
	}
	for name, text := range files {
		files[name] = added[name].into(text)
	}
	return files
}

// alone returns the files with one bug's changes always on. An import that it leaves unused is blanked.
func alone(changes []change) overlay.Files {
	files := overlay.Files{}
	for _, c := range changes {
		files[c.path] = c.after.text
		for _, spec := range c.after.tree.Imports {
			name := path.Base(strings.TrimSuffix(strings.Trim(spec.Path.Value, `"`), "/v2"))
			if spec.Name != nil {
				name = spec.Name.Name
			}
			if c.before.selectsFrom(name) && !c.after.selectsFrom(name) {
				files[c.path] = strings.Replace(files[c.path], c.after.of(spec), "_ "+spec.Path.Value, 1)
			}
		}
	}
	return files
}

func (s source) selectsFrom(name string) bool {
	for node := range ast.Preorder(s.tree) {
		if selector, is := node.(*ast.SelectorExpr); is && s.of(selector.X) == name {
			return true
		}
	}
	return false
}
