package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func toUTF16(text string, order binary.AppendByteOrder) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

const sample = "a: é\nb: 🌳\uFFFD\n"

var encodings = map[string]string{
	"UTF-8":               sample,
	"UTF-8 with a mark":   "\uFEFF" + sample,
	"CRLF":                strings.ReplaceAll(sample, "\n", "\r\n"),
	"CR":                  strings.ReplaceAll(sample, "\n", "\r"),
	"UTF-16LE with mark":  toUTF16("\uFEFF"+strings.ReplaceAll(sample, "\n", "\r\n"), binary.LittleEndian),
	"UTF-16BE with mark":  toUTF16("\uFEFF"+sample, binary.BigEndian),
	"UTF-16LE of no mark": toUTF16(sample, binary.LittleEndian),
	"UTF-16BE of no mark": toUTF16(sample, binary.BigEndian),
}

func TestDecode(t *testing.T) {
	for name, raw := range encodings {
		if got, err := Decode([]byte(raw)); err != nil || string(got) != sample {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
	for raw, want := range map[string]string{"": "", "a": "a", "\xff\xfe": "", "\uFEFF": ""} {
		if got, err := Decode([]byte(raw)); err != nil || string(got) != want {
			t.Errorf("%q: %q, %v", raw, got, err)
		}
	}
}

func TestDecodeRefuses(t *testing.T) {
	for raw, want := range map[string]string{
		"a\r\ncaf\xe9\n":                "line 2",
		"ab\x00":                        "line 1",
		"\xff\xfe\x00\x00a\x00\x00\x00": "line 1", // UTF-32
		"\xff\xfea":                     "cut in half",
		"\xff\xfe\x3c\xd8":              "cut in half",
		"\xff\xfe\x3c\xd8a\x00":         "cut in half",
	} {
		if _, err := Decode([]byte(raw)); !errors.Is(err, ErrNotText) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v; want %q", raw, err, want)
		}
	}
}

func TestRead(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "odd\nname")
	if _, err := Read(path, 3); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), strconv.Quote(path)) || strings.Contains(err.Error(), "\n") {
		t.Errorf("a missing file: %q", err)
	}
	if err := os.WriteFile(path, []byte("a\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path, 3); err != nil || string(got) != "a\n" {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	if _, err := Read(path, 2); err == nil || !strings.Contains(err.Error(), "larger than 2 bytes") {
		t.Errorf("above the limit: %v", err)
	}
	if _, err := Read(dir, 3); err == nil || !strings.Contains(err.Error(), "is a directory") {
		t.Errorf("a folder: %v", err)
	}
}

func FuzzDecode(f *testing.F) {
	for _, raw := range encodings {
		f.Add([]byte(raw))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		before := bytes.Clone(raw)
		text, err := Decode(raw)
		if !bytes.Equal(raw, before) {
			t.Fatal("the input changed")
		}
		if err != nil {
			return
		}
		if !utf8.Valid(text) || bytes.ContainsAny(text, "\r\x00") || bytes.HasPrefix(text, []byte("\uFEFF")) {
			t.Fatalf("%q is not plain text", text)
		}
		if again, err := Decode([]byte(toUTF16("\uFEFF"+string(text), binary.BigEndian))); err != nil || !bytes.Equal(again, text) {
			t.Fatalf("%q comes back from UTF-16 as %q, %v", text, again, err)
		}
	})
}
