// Package textfile reads files that people type or save with an editor.
//
// Whatever editor or shell wrote the file, the caller gets valid UTF-8 with LF
// line ends and no byte order mark, or an error that says how to save it.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

// ErrNotText means that the bytes are neither UTF-8 nor UTF-16 text.
var ErrNotText = errors.New("not UTF-8 or UTF-16 text")

// Read returns the decoded text of a file of at most maxBytes bytes. Its errors
// name the file, and wrap those of the os package and ErrNotText.
func Read(path string, maxBytes int) ([]byte, error) {
	raw, err := readAtMost(path, int64(maxBytes)+1)
	if err == nil && len(raw) > maxBytes {
		err = fmt.Errorf("it is larger than %d bytes; check that it is the right file", maxBytes)
	}
	if err == nil {
		raw, err = Decode(raw)
	}
	if err != nil {
		if pathErr, ok := errors.AsType[*os.PathError](err); ok {
			err = pathErr.Err // it would repeat the path, unquoted
		}
		return nil, fmt.Errorf("cannot read %q: %w", path, err)
	}
	return raw, nil
}

func readAtMost(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	raw, err := io.ReadAll(io.LimitReader(file, limit))
	return raw, errors.Join(err, file.Close())
}

// Decode turns UTF-8 or UTF-16, with or without a byte order mark and with any
// line ends, into UTF-8 with LF. It does not change raw.
func Decode(raw []byte) ([]byte, error) {
	text := raw
	if order := utf16Order(raw); order != nil {
		var err error
		if text, err = fromUTF16(raw, order); err != nil {
			return nil, err
		}
	}
	text = bytes.TrimLeft(text, "\uFEFF")
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is %w; save the file as UTF-8", number, ErrNotText)
		}
	}
	return text, nil
}

// utf16Order returns nil for anything but UTF-16. Without a byte order mark,
// the zero half of a first ASCII character gives it away.
func utf16Order(raw []byte) binary.ByteOrder {
	switch {
	case len(raw) < 2:
		return nil
	case raw[0] == 0xFF && raw[1] == 0xFE, raw[0] != 0 && raw[1] == 0:
		return binary.LittleEndian
	case raw[0] == 0xFE && raw[1] == 0xFF, raw[0] == 0 && raw[1] != 0:
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(raw []byte, order binary.ByteOrder) ([]byte, error) {
	text := make([]byte, 0, len(raw)/2)
	for len(raw) >= 2 {
		char, size := rune(order.Uint16(raw)), 2
		if utf16.IsSurrogate(char) {
			if len(raw) < 4 {
				break
			}
			char, size = utf16.DecodeRune(char, rune(order.Uint16(raw[2:]))), 4
			if char == utf8.RuneError {
				break
			}
		}
		text, raw = utf8.AppendRune(text, char), raw[size:]
	}
	if len(raw) > 0 {
		return nil, fmt.Errorf("a character is cut in half, so this is %w; save the file as UTF-8", ErrNotText)
	}
	return text, nil
}
