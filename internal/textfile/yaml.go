package textfile

import (
	"fmt"
	"strings"
)

// YAMLAdvice says how to mend a text that a YAML parser has refused. It names
// the marks that copying leaves behind, which parsers describe poorly.
func YAMLAdvice(text []byte) string {
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		switch content := strings.TrimLeft(line, " "); {
		case strings.HasPrefix(content, "```"):
			return fmt.Sprintf("line %d is a Markdown fence; remove it", i+1)
		case strings.HasPrefix(content, "\t") && strings.TrimSpace(content) != "":
			return fmt.Sprintf("line %d is indented with a tab; use spaces", i+1)
		case strings.ContainsAny(content, "\u00A0\u202F\u3000"):
			return fmt.Sprintf("line %d has a no-break or wide space; type a plain one", i+1)
		}
	}
	return "check the quotes, the anchors and the indentation there"
}
