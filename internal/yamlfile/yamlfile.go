// Package yamlfile reads YAML that people type: any encoding that textfile
// knows, keys in any letter case, anchors and merges.
//
// A Value's methods return a zero result for what is absent or wrong, and the
// file remembers its first fault, with the line. Ask Err after reading.
package yamlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

// Limits on a file. Values and depth are counted with every alias expanded.
const (
	MaxBytes  = 4 << 20
	MaxValues = 1_000_000
	MaxDepth  = 64
)

type file struct {
	path  string
	fault error
}

// Read returns the root of a file's one document.
func Read(path string) (Value, error) {
	text, err := textfile.Read(path, MaxBytes)
	if err != nil {
		return Value{}, err
	}
	return Parse(path, text)
}

// Parse is Read for decoded text. Path names it in errors and anchors relative paths.
func Parse(path string, text []byte) (Value, error) {
	root := Value{file: &file{path: path}, name: "the file", line: 1}
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); root.Err() == nil; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return Value{}, fmt.Errorf("%q, %.300s; %s", path, strings.TrimPrefix(err.Error(), "yaml: "), syntaxRemedy(text))
		}
		for _, node := range document.Content {
			next := root.child("the file", node.Line, node)
			if next.Present() && root.Present() {
				next.Failf("a second YAML document starts; remove the --- before it")
			} else if next.Present() {
				root = next
				new(expansion).measure(root, node, 1)
			}
		}
	}
	return root, root.Err()
}

// pasted has what comes along from web pages and editors unseen, and breaks YAML.
var pasted = []struct {
	pattern *regexp.Regexp
	remedy  string
}{
	{regexp.MustCompile("(?m)^ *```"), "is a Markdown fence, so remove it"},
	{regexp.MustCompile(`(?m)^ *\t[ \t]*[^\s#]`), "is indented with a tab, so use spaces"},
	{regexp.MustCompile(`(?m)^[^#\n]*\x{A0}`), "has a no-break space, so type a plain one"},
}

func syntaxRemedy(text []byte) string {
	for _, suspect := range pasted {
		if place := suspect.pattern.FindIndex(text); place != nil {
			return fmt.Sprintf("line %d %s", bytes.Count(text[:place[0]], []byte("\n"))+1, suspect.remedy)
		}
	}
	return "check the quotes, the anchors and the indentation"
}

// expansion counts the values of a file until a limit is passed, so that
// neither it nor any later reader can be kept busy by aliases.
type expansion struct{ values, textBytes int }

func (e *expansion) measure(root Value, node *yaml.Node, depth int) {
	at := Value{file: root.file, line: node.Line}
	node = resolve(node)
	e.values++
	e.textBytes += len(node.Value)
	switch {
	case depth > MaxDepth:
		at.Failf("it nests more than %d deep, or an alias stands inside its own anchor; flatten it", MaxDepth)
	case e.values > MaxValues || e.textBytes > 16*MaxBytes:
		at.Failf("with its aliases expanded, the file has over %d values or %d bytes; use fewer aliases of aliases", MaxValues, 16*MaxBytes)
	}
	for _, child := range node.Content {
		if root.Err() == nil {
			e.measure(root, child, depth+1)
		}
	}
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}
