package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// This is cheap, so a stale entry fails every run of the tests, whichever share of the bugs is planted.
func TestEveryEntryAppliesAndNamesATest(t *testing.T) {
	const module = "../.."
	bugs, err := readLists(".")
	if err != nil || len(bugs) == 0 {
		t.Fatalf("read %d bugs: %v", len(bugs), err)
	}
	for _, b := range bugs {
		changes, err := b.changes(module)
		if err != nil {
			t.Errorf("%s: %v", b.name, err)
		} else if !slices.ContainsFunc(changes, func(c change) bool { return c.before.text != c.after.text }) {
			t.Errorf("%s changes nothing", b.name)
		}
		files, _ := filepath.Glob(filepath.Join(module, b.folder, "*_test.go"))
		declaration := "func Test"
		if name, _, _ := strings.Cut(b.test, "/"); name != "" {
			declaration = "func " + name + "("
		}
		if !slices.ContainsFunc(files, func(file string) bool {
			text, err := os.ReadFile(file)
			return err == nil && strings.Contains(string(text), declaration)
		}) {
			t.Errorf("%s: %s has no test %s", b.name, b.folder, b.test)
		}
	}
}

func TestMalformedListsAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"in: a.go":                     "line 1: an entry starts",
		"bug: a\n- x":                  "line 2",
		"bug: a\nin: a.go\n+ x":        "line 3",
		"bug: a\ntest: a A\ntest: a B": "line 3",
		"bug: a\ntset: a A":            "line 2",
		"bug: a\nbug: a":               "two bugs",
		"bug: a\nin: a.go\n- x":        "needs",
		"bug: a\ntest: a A":            "needs",
	} {
		if _, err := parseList("topic", text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func TestSharesCoverEachBugOnce(t *testing.T) {
	var names string
	for _, share := range []string{"1/2", "2/2"} {
		chosen, err := choose([]*bug{{name: "a"}, {name: "x"}, {name: "b"}, {name: "c"}}, "[a-c]", share)
		if err != nil {
			t.Fatal(err)
		}
		for _, b := range chosen {
			names += b.name
		}
	}
	if names != "acb" {
		t.Errorf("the shares were %q", names)
	}
}

var sample = map[string]string{
	"go.mod": "module sample\n\ngo 1.26\n",
	"vote/vote.go": `package vote

import "math"

const quorum, most = 3, math.MaxInt8

func Enough(votes []int) (enough bool) {
	if len(votes) > most {
		return false
	}
	return len(votes) >= quorum
}
`,
	"vote/vote_test.go": `package vote

import "testing"

func TestEnough(t *testing.T) {
	if Enough(make([]int, 2)) || !Enough(make([]int, 3)) {
		t.Error("miscounted")
	}
}

func TestFailing(t *testing.T) { t.Error("always") }
`,
}

func TestVerdicts(t *testing.T) {
	const one = "- >= quorum\n+ >= 1\n"
	cases := []struct{ name, entry, test, verdict string }{
		{"in a body", one, "TestEnough", caught},
		{"with the right words", one + "says: miscounted", "TestEnough", caught},
		{"in a constant", "- 3, math.MaxInt8\n+ 2, 9", "TestEnough", caught},
		{"a panic that is named", "- len(votes) >= quorum\n+ votes[9] > 0\nsays: out of range", "TestEnough", caught},
		{"untested", "- if len(votes) > most {\n- return false\n- }", "TestEnough", survived},
		{"with other words", one + "says: forked", "TestEnough", survived},
		{"a panic", "- len(votes) >= quorum\n+ votes[9] > 0", "TestEnough", survived},
		{"stale", "- majority", "TestEnough", broken},
		{"ambiguous", "- len(votes)\n+ 1", "TestEnough", broken},
		{"not compiling", "- >= quorum\n+ >= unknown", "TestEnough", broken},
		{"a test that always fails", one, "TestFailing", broken},
		{"no such test", one, "TestEnough/missing", broken},
	}
	module, list := t.TempDir(), ""
	for name, text := range sample {
		path := filepath.Join(module, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, c := range cases {
		list += "bug: " + c.name + "\nin: vote/vote.go\n" + c.entry + "\ntest: vote " + c.test + "\n"
	}
	bugs, err := parseList("sample", list)
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	planted := &trial{module: module, dir: t.TempDir(), jobs: 2, out: &out}
	if err := planted.run(t.Context(), bugs); err == nil || !strings.Contains(err.Error(), "3 survived and 5 are broken") {
		t.Errorf("the trial ended with %v", err)
	}
	for i, c := range cases {
		if got := planted.verdicts[bugs[i]]; got != c.verdict {
			t.Errorf("%s: %s, want %s\n%s", c.name, got, c.verdict, &out)
		}
	}
}
