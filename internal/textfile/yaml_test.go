package textfile

import (
	"strings"
	"testing"
)

func TestYAMLAdvice(t *testing.T) {
	for text, want := range map[string]string{
		"```yaml\nA: 1\n```":       "line 1 is a Markdown fence",
		"A:\n\tB: 1":               "line 2 is indented with a tab",
		"A:\n  B:\u00A01\n  C: 2":  "line 2 has a no-break",
		"\t\n# a\u00A0note\nA: 'B": "check the quotes",
	} {
		if got := YAMLAdvice([]byte(text)); !strings.HasPrefix(got, want) {
			t.Errorf("%q gave %q; want %q", text, got, want)
		}
	}
}
