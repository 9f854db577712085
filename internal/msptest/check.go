package msptest

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
)

// WantError ends the test unless err's text contains part. An empty part asks for no error.
func WantError(tb testing.TB, err error, part string) {
	tb.Helper()
	switch {
	case part == "" && err != nil:
		tb.Fatalf("unexpected error: %v", err)
	case part != "" && (err == nil || !strings.Contains(err.Error(), part)):
		tb.Fatalf("got error %v; want one that says %q", err, part)
	}
}

// Marshal encodes a message that a test has built.
func Marshal(message proto.Message) []byte {
	return must(proto.MarshalOptions{Deterministic: true}.Marshal(message))
}
