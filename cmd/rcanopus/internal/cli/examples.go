package cli

import (
	"strings"

	"github.com/spf13/cobra"
)

// shareExamples gives a command without examples those of its parent that run it,
// and a parent without any those of its commands. So each example is written once.
func shareExamples(parent *cobra.Command) {
	var gathered []string
	for _, command := range parent.Commands() {
		if command.Example == "" {
			var own []string
			for line := range strings.SplitSeq(parent.Example, "\n") {
				if strings.Contains(line+" ", command.CommandPath()+" ") {
					own = append(own, line)
				}
			}
			command.Example = strings.Join(own, "\n")
		}
		shareExamples(command)
		gathered = append(gathered, command.Example)
	}
	if parent.Example == "" {
		parent.Example = strings.Join(gathered, "\n")
	}
}
