package yamlfile

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

// summary reads a file with every kind of value.
func summary(text string) (string, error) {
	root, err := Parse(filepath.Join("dir", "f.yaml"), []byte(text))
	if err != nil {
		return "", err
	}
	file := root.Section("Anchors", "MaxCount", "Size", "Wait", "On", "File", "List", "Names")
	words := []string{fmt.Sprint(file.Get("MaxCount").Number(1000), file.Get("Size").Size(), file.Get("Wait").Duration(), file.Get("On").Bool())}
	words = append(words, file.Get("File").Path())
	for _, item := range file.Get("List").List() {
		words = append(words, item.Text())
	}
	for _, entry := range file.Get("Names").Entries() {
		words = append(words, entry.Key+"="+entry.Text())
	}
	return strings.Join(strings.Fields(strings.Join(words, " ")), " "), root.Err()
}

var readable = map[string]string{
	"":                             "0 0 0s false",
	"---\n---\nMaxCount: 7\n...\n": "7 0 0s false",
	"max-count: '7 '\nSIZE: 10 MB\nwait: 1.5 S\non: Yes": "7 10485760 1.5s true",
	"Size: 512k\nOn: ~":  "0 524288 0s false",
	`File: certs\a.pem`:  "0 0 0s false dir/certs/a.pem",
	`File: /certs/a.pem`: "0 0 0s false /certs/a.pem",
	"List: one":          "0 0 0s false one",
	"List: [a, ~, b]":    "0 0 0s false a b",
	"Anchors: [&x {a: 1, b: 1}, &y {<<: *x, b: 2, c: 2}]\nNames: {<<: [*y, {c: 3, d: 3}], A: 4}": "0 0 0s false A=4 b=2 c=2 d=3",
	"Anchors: &x {MaxCount: 1}\n<<: *x\nmax_count: 2":                                            "2 0 0s false",
}

func TestReads(t *testing.T) {
	for text, wanted := range readable {
		if got, err := summary(text); got != wanted || err != nil {
			t.Errorf("%q gives %q (%v), want %q", text, got, err, wanted)
		}
	}
}

func aliasBomb(leaf string) string {
	text := "Anchors:\n- &a0 " + leaf + "\n"
	for level := 1; level < 20; level++ {
		text += fmt.Sprintf("- &a%d {<<: [%s]}\n", level, strings.Repeat(fmt.Sprintf("*a%d, ", level-1), 9))
	}
	return text
}

func TestRefusesWithLineAndCause(t *testing.T) {
	for text, wanted := range map[string]string{
		"\nMaxCuont: 1":                    `line 2: the file has no key "MaxCuont"`,
		"MaxCount: 1\nmax-count: 2":        "line 2: \"max-count\" is already set in line 1",
		"MaxCount: 1001":                   "at most 1000",
		"MaxCount: 010":                    "leading zero",
		"MaxCount: 1,000":                  `line 1: MaxCount is "1,000"`,
		"Size: 4 GB":                       "below 4 GB",
		"Size: 1.5 MB":                     "whole number of bytes",
		"Wait: 2":                          "a number and a unit",
		"On: maybe":                        "true or false",
		"File: {a: b}":                     "must be one value",
		"Names: [a]":                       "Key: value",
		"Names: {<<: a}":                   "Key: value",
		"List:\n\t- a":                     "line 2 is indented with a tab",
		"```yaml\nOn: true\n```":           "line 1 is a Markdown fence",
		"On: true\nSize:\u00a01\nWait: 1s": "line 2 has a no-break",
		"List: *nowhere":                   "unknown anchor",
		"On: true\n---\nOn: false":         "line 3: a second YAML document",
		"Names: &self {<<: *self}":         "inside its own anchor",
		aliasBomb("{a: b}"):                "over 1000000 values",
		aliasBomb("{a: " + strings.Repeat("b", 1<<20) + "}"):           "67108864 bytes",
		"List: " + strings.Repeat("[", 100) + strings.Repeat("]", 100): "more than 64 deep",
		strings.Repeat("[", 1<<20):                                     "exceeded max depth",
	} {
		if _, err := summary(text); err == nil || !strings.Contains(err.Error(), wanted) || !strings.Contains(err.Error(), "f.yaml") {
			t.Errorf("%.60q gives %v, want the file's name and %q", text, err, wanted)
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range readable {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := summary(text); err != nil && (!strings.Contains(err.Error(), "f.yaml") || len(err.Error()) > 4096) {
			t.Fatalf("the error does not name the file, or is too long: %v", err)
		}
	})
}
