package localconfig

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/rcanopus/rcanopus/internal/textfile"
)

// maxKeys bounds a file's keys, counted again at each use of an alias.
const maxKeys = 10_000

// document sorts a file's keys into settings, ignored keys and mistakes.
type document struct {
	// known is every key and section, Fabric's included, in sorted order.
	known    []string
	settings map[string]setter
	values   map[string]*yaml.Node
	ignored  []string
	visited  int
}

func parse(text []byte, settings map[string]setter) (*document, error) {
	d := &document{settings: settings, values: map[string]*yaml.Node{}, known: slices.Clone(meaningless)}
	for key := range settings {
		for ; key != ""; key, _ = split(key) {
			d.known = append(d.known, key)
		}
	}
	slices.Sort(d.known)
	d.known = slices.Compact(d.known)

	decoder := yaml.NewDecoder(bytes.NewReader(text))
	for seen := false; ; {
		var root yaml.Node
		switch err := decoder.Decode(&root); {
		case errors.Is(err, io.EOF) && !seen:
			return nil, errors.New(`the file is empty; restore it or, if variables give every setting, write the line "General:"`)
		case errors.Is(err, io.EOF):
			return d, nil
		case err != nil:
			return nil, fmt.Errorf("%s; %s", strings.TrimPrefix(err.Error(), "yaml: "), textfile.YAMLAdvice(text))
		case len(root.Content) == 0 || isEmpty(root.Content[0]):
			continue
		case seen:
			return nil, fmt.Errorf("line %d: a second YAML document starts; remove the --- before it", root.Line)
		}
		seen = true
		if err := d.readSection("", root.Content[0], map[string]int{}); err != nil {
			return nil, err
		}
	}
}

// readSection skips the keys in taken, which a mapping that merges this one has set.
func (d *document) readSection(section string, node *yaml.Node, taken map[string]int) error {
	if node = resolve(node); isEmpty(node) {
		return nil
	}
	if node.Kind != yaml.MappingNode {
		return fmt.Errorf("line %d: %s must hold lines of the form \"Key: value\", with a plain space after the colon", node.Line, describe(section))
	}
	var merged []*yaml.Node
	own := map[string]int{}
	for i := 0; i+1 < len(node.Content); i += 2 {
		name, value := node.Content[i], resolve(node.Content[i+1])
		if d.visited++; d.visited > maxKeys {
			return fmt.Errorf("line %d: the file has over %d keys once its aliases are expanded; write the settings out", name.Line, maxKeys)
		}
		if name.Tag == "!!merge" {
			merged = append(merged, items(value)...)
			continue
		}
		folded := strings.ToLower(strings.TrimSpace(name.Value))
		if first, twice := own[folded]; twice {
			return fmt.Errorf("line %d: %.80q is already set in line %d; keep one of the two", name.Line, name.Value, first)
		}
		own[folded] = name.Line
		if _, overridden := taken[folded]; overridden {
			continue
		}
		taken[folded] = name.Line
		if err := d.readKey(section, name, value); err != nil {
			return err
		}
	}
	for _, other := range merged {
		if err := d.readSection(section, other, taken); err != nil {
			return err
		}
	}
	return nil
}

func (d *document) readKey(section string, name, value *yaml.Node) error {
	typed := strings.TrimPrefix(section+"."+strings.TrimSpace(name.Value), ".")
	i := slices.IndexFunc(d.known, func(key string) bool { return strings.EqualFold(key, typed) })
	if i < 0 {
		if strings.ContainsAny(typed, ": ") {
			return fmt.Errorf("line %d: %.200q is not a key; put a plain space after the colon that ends a key", name.Line, typed)
		}
		if meant := d.meant(typed); meant != "" {
			return fmt.Errorf("line %d: there is no setting %.200q; if you mean %s, mend the spelling or the indentation, or else remove it", name.Line, typed, meant)
		}
		if strings.HasSuffix(section, ".TLS") {
			return fmt.Errorf("line %d: there is no setting %.200q, so it would protect nothing; remove it, or use one of Enabled, "+
				"Certificate, PrivateKey, ClientAuthRequired and ClientRootCAs", name.Line, typed)
		}
		d.ignored = append(d.ignored, fmt.Sprintf("%.200q", typed))
		return nil
	}
	switch key := d.known[i]; {
	case isEmpty(value):
	case d.values[key] != nil:
		return fmt.Errorf("line %d: %s is already set in line %d; keep one of the two", name.Line, key, d.values[key].Line)
	case d.settings[key] != nil:
		d.values[key] = value
	case slices.Contains(meaningless, key):
		d.ignored = append(d.ignored, key)
	default:
		return d.readSection(key, value, map[string]int{})
	}
	return nil
}

// meant returns the key of which typed is a misspelt or misplaced form, if any.
// To pass over such a key could leave, say, client authentication off.
func (d *document) meant(typed string) string {
	section, name := split(strings.ToLower(typed))
	misplaced := ""
	for _, key := range d.known {
		keySection, keyName := split(strings.ToLower(key))
		if keySection == section && distance(name, keyName) <= min(2, len(keyName)/3) {
			return key
		}
		if keyName == name && misplaced == "" && (strings.HasPrefix(keySection, section) || strings.HasPrefix(section, keySection)) {
			misplaced = key
		}
	}
	return misplaced
}

// distance counts the edits between two names, and gives up on those of unlike length.
func distance(a, b string) int {
	if len(a) > 2*len(b) {
		return len(a)
	}
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

func split(key string) (section, name string) {
	i := strings.LastIndexByte(key, '.')
	return key[:max(i, 0)], key[i+1:]
}

func describe(section string) string {
	if section == "" {
		return "the file"
	}
	return "section " + section
}

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isEmpty(node *yaml.Node) bool {
	if node.Kind == yaml.ScalarNode {
		return node.Tag == "!!null" || strings.TrimSpace(node.Value) == ""
	}
	return len(node.Content) == 0
}
