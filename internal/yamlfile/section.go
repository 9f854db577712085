package yamlfile

import (
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Entry is one "Key: value" of a section.
type Entry struct {
	Key string
	Value
}

// Entries lists a section whose keys are the writer's own names, merged ones last.
func (v Value) Entries() []Entry { return v.entries(strings.ToLower, map[string]bool{}) }

// entries skips the keys in taken, which a section that merges this one has set.
func (v Value) entries(fold func(string) string, taken map[string]bool) []Entry {
	if !v.Present() {
		return nil
	}
	if v.node.Kind != yaml.MappingNode {
		v.Failf(`%s must hold lines of the form "Key: value"; check the indentation and the space after each colon`, v.name)
		return nil
	}
	var entries []Entry
	var merged []Value
	lines := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		key := v.child("a key of "+v.name, pair[0].Line, pair[0]).Text()
		value, folded := v.child(fmt.Sprintf("%.80q", key), pair[0].Line, pair[1]), fold(key)
		switch {
		case key == "<<":
			merged = append(merged, value.List()...)
			continue
		case lines[folded] != 0:
			value.Failf("%s is already set in line %d; keep one of the two", value.name, lines[folded])
		case !taken[folded]:
			entries = append(entries, Entry{key, value})
		}
		lines[folded], taken[folded] = value.line, true
	}
	for _, other := range merged {
		entries = append(entries, other.entries(fold, taken)...)
	}
	return entries
}

// Section is a value with fixed keys.
type Section struct {
	Value
	byKey map[string]Value
}

// Section records a fault for a key that is not among keys.
func (v Value) Section(keys ...string) Section {
	for _, entry := range v.entries(Fold, map[string]bool{}) {
		if !slices.ContainsFunc(keys, func(key string) bool { return Fold(key) == Fold(entry.Key) }) {
			entry.Failf("%s has no key %s; mend the spelling or the indentation, and use one of %s", v.name, entry.name, strings.Join(keys, ", "))
		}
	}
	return v.OpenSection()
}

// OpenSection is Section for a place where other programs may have keys too.
func (v Value) OpenSection() Section {
	section := Section{v, map[string]Value{}}
	for _, entry := range v.entries(Fold, map[string]bool{}) {
		section.byKey[Fold(entry.Key)] = entry.Value
	}
	return section
}

// Get returns a key's value. An absent one has the section's line.
func (s Section) Get(key string) Value {
	value, found := s.byKey[Fold(key)]
	if !found {
		value = s.child(key, s.line, nil)
	}
	value.name = key
	return value
}

var separators = strings.NewReplacer("-", "", "_", "", " ", "")

// Fold makes spellings such as BatchInterval and batch-interval equal.
func Fold(key string) string { return separators.Replace(strings.ToLower(key)) }
