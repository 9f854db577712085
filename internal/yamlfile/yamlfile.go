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
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

// Limits on a file. Values and depth are counted with every alias expanded.
const (
	maxBytes  = 4 << 20
	maxValues = 1_000_000
	maxDepth  = 64
)

type file struct {
	path  string
	fault error
}

// Read returns the root of a file's one document.
func Read(path string) (Value, error) {
	text, err := textfile.Read(path, maxBytes)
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
			return Value{}, fmt.Errorf("%q, %.300s; %s", path, strings.TrimPrefix(err.Error(), "yaml: "), textfile.YAMLAdvice(text))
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

// expansion counts the values of a file until a limit is passed, so that
// neither it nor any later reader can be kept busy by aliases.
type expansion struct{ values, textBytes int }

func (e *expansion) measure(root Value, node *yaml.Node, depth int) {
	at := Value{file: root.file, line: node.Line}
	node = resolve(node)
	e.values++
	e.textBytes += len(node.Value)
	switch {
	case depth > maxDepth:
		at.Failf("it nests more than %d deep, or an alias stands inside its own anchor; flatten it", maxDepth)
	case e.values > maxValues || e.textBytes > 16*maxBytes:
		at.Failf("with its aliases expanded, the file has over %d values or %d bytes; use fewer aliases of aliases", maxValues, 16*maxBytes)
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
