package yamlfile

import (
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// Value is a place in a file, which may hold nothing.
type Value struct {
	file *file
	node *yaml.Node
	name string
	line int
}

func (v Value) child(name string, line int, node *yaml.Node) Value {
	if node != nil {
		node = resolve(node)
	}
	return Value{v.file, node, name, line}
}

// Err returns the first fault found in the file.
func (v Value) Err() error { return v.file.fault }

// Errorf returns an error that starts with the value's file and line.
func (v Value) Errorf(format string, arguments ...any) error {
	return fmt.Errorf("%q, line %d: %w", v.file.path, v.line, fmt.Errorf(format, arguments...))
}

// Failf records a fault at the value, unless the file has one.
func (v Value) Failf(format string, arguments ...any) {
	if v.file.fault == nil {
		v.file.fault = v.Errorf(format, arguments...)
	}
}

// Present tells whether the value is there and not blank.
func (v Value) Present() bool {
	return v.node != nil && (v.node.Kind != yaml.ScalarNode || v.node.Tag != "!!null" && strings.TrimSpace(v.node.Value) != "")
}

// Required records a fault if the value is absent. What says what belongs there.
func (v Value) Required(what string) Value {
	if !v.Present() {
		v.Failf("%s is missing or empty; give %s", v.name, what)
	}
	return v
}

// List takes a single value for a list of one.
func (v Value) List() []Value {
	if !v.Present() {
		return nil
	}
	if v.node.Kind != yaml.SequenceNode {
		return []Value{v}
	}
	var items []Value
	for _, node := range v.node.Content {
		if item := v.child("an item of "+v.name, node.Line, node); item.Present() {
			items = append(items, item)
		}
	}
	return items
}

// Text returns a scalar without the space around it.
func (v Value) Text() string {
	if !v.Present() {
		return ""
	}
	if v.node.Kind != yaml.ScalarNode {
		v.Failf("%s must be one value, not a list or a section; check the indentation, and quote a value that holds a colon or brackets", v.name)
	}
	return strings.TrimSpace(v.node.Value)
}

// Path returns a file name, with a relative one taken from the YAML file's
// folder. Backslashes count as separators, as on Windows.
func (v Value) Path() string {
	path := strings.ReplaceAll(v.Text(), `\`, "/")
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(v.file.path), path)
}

// Bool knows the words of YAML 1.1 too.
func (v Value) Bool() bool {
	switch text := v.Text(); strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true
	case "false", "no", "off", "0", "":
	default:
		v.Failf("%s is %.80q; write true or false", v.name, text)
	}
	return false
}

// Number returns a decimal number of at most limit.
func (v Value) Number(limit uint64) uint64 {
	text := v.Text()
	number, err := strconv.ParseUint(text, 10, 64)
	// Other YAML readers take a leading zero for octal.
	if text != "" && (err != nil || number > limit || number > 0 && text[0] == '0') {
		v.Failf("%s is %.80q; write a whole number of at most %d, with no separator or leading zero", v.name, text, limit)
		return 0
	}
	return number
}

var sizePattern = regexp.MustCompile(`(?i)^(0|[1-9][0-9]{0,9})\s*(?:([kmg])i?)?b?$`)

// Size returns a number of bytes. As in Fabric, KB, MB and GB are powers of 1024.
func (v Value) Size() uint32 {
	text := v.Text()
	if parts := sizePattern.FindStringSubmatch(text); parts != nil {
		count, _ := strconv.ParseUint(parts[1], 10, 64) // The pattern allows ten digits.
		if size := count << map[string]int{"k": 10, "m": 20, "g": 30}[strings.ToLower(parts[2])]; size <= math.MaxUint32 {
			return uint32(size)
		}
	}
	if text != "" {
		v.Failf("%s is %.80q; write a whole number of bytes below 4 GB, such as 512 KB or 10 MB", v.name, text)
	}
	return 0
}

// Duration returns a time that is not negative.
func (v Value) Duration() time.Duration {
	text := v.Text()
	duration, err := time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
	if text != "" && (err != nil || duration < 0) {
		v.Failf("%s is %.80q; write a number and a unit, such as 20ms or 1.5s", v.name, text)
		return 0
	}
	return duration
}
