package main

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rcanopus/rcanopus/scripts/internal/overlay"
)

// bug is one entry of a list.
type bug struct {
	// name starts with the list's topic.
	name  string
	edits []overlay.Edit
	// test is empty if any test in the folder may catch the bug.
	folder, test string
	says         string
}

func readLists(dir string) (bugs []*bug, err error) {
	files, err := filepath.Glob(filepath.Join(dir, "*.txt"))
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		listed, err := parseList(strings.TrimSuffix(filepath.Base(file), ".txt"), string(text))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file, err)
		}
		bugs = append(bugs, listed...)
	}
	return bugs, nil
}

func parseList(topic, text string) ([]*bug, error) {
	l := list{topic: topic}
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		if err := l.read(line); err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	for _, b := range l.bugs {
		if len(b.edits) == 0 || b.folder == "" {
			return nil, fmt.Errorf(`%q needs a "-" line and a "test:" line`, b.name)
		}
	}
	return l.bugs, nil
}

// list is the state of the parser.
type list struct {
	topic string
	bugs  []*bug
	file  string
	// lastKey is how the line before began.
	lastKey string
}

func (l *list) read(line string) error {
	key, value := line[:1], line[1:]
	if key != "-" && key != "+" {
		key, value, _ = strings.Cut(line, ":")
	}
	value = strings.TrimSpace(value)
	last := l.lastKey
	l.lastKey = key
	if key == "bug" {
		name := l.topic + "/" + value
		if slices.ContainsFunc(l.bugs, func(b *bug) bool { return b.name == name }) {
			return fmt.Errorf("two bugs are named %q", value)
		}
		l.bugs, l.file = append(l.bugs, &bug{name: name}), ""
		return nil
	}
	if len(l.bugs) == 0 {
		return errors.New(`an entry starts with "bug:"`)
	}
	b := l.bugs[len(l.bugs)-1]
	switch {
	case key == "in":
		l.file = value
	case key == "test" && b.folder == "":
		folder, test, _ := strings.Cut(value, " ")
		b.folder, b.test = path.Clean(folder), strings.ReplaceAll(strings.TrimSpace(test), " ", "_")
	case key == "says" && b.says == "":
		b.says = value
	case key == "-" && last == "-":
		b.edits[len(b.edits)-1].Old += "\n" + value
	case key == "-" && l.file != "":
		b.edits = append(b.edits, overlay.Edit{File: l.file, Old: value})
	case key == "+" && last == "-":
		b.edits[len(b.edits)-1].New = value
	case key == "+" && last == "+":
		b.edits[len(b.edits)-1].New += "\n" + value
	default:
		return fmt.Errorf(`%q does not belong here: an entry has "bug:", "in:", "-" and "+" lines, one "test:" and at most one "says:"`, line)
	}
	return nil
}
