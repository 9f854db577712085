package integration

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestReleasedCommandsAndFlagsAreKept(t *testing.T) {
	for name, known := range map[string][]string{
		"orderer":  {"orderer health", "orderer: -v is --version"},
		"rcanopus": {"rcanopus migrate prepare: --topology takes file", "rcanopus config prepare: --force takes nothing"},
	} {
		helpOf := func(path string) func([]string) string {
			return func(args []string) string { return mustOutput(t, exec.CommandContext(t.Context(), path, args...)) }
		}
		released := readCommandLine(name, helpOf(releasedProgram(t, name)))
		released.offered.mustList(t, known...)
		for _, broken := range readCommandLine(name, helpOf(program(t, name))).breaks(released) {
			t.Error(broken)
		}
	}
}

func TestCommandComparisonFindsBreaks(t *testing.T) {
	read := func(define func(root, command *cobra.Command)) commandLine {
		return readCommandLine("tool", func(args []string) string {
			root, command := &cobra.Command{Use: "tool"}, &cobra.Command{Use: "kept", Run: func(*cobra.Command, []string) {}}
			root.AddCommand(command)
			define(root, command)
			var help strings.Builder
			root.SetOut(&help)
			root.SetArgs(args)
			must(t, root.Execute())
			return help.String()
		})
	}
	before := read(func(root, command *cobra.Command) {
		root.AddCommand(&cobra.Command{Use: "gone", Run: command.Run})
		command.Flags().BoolP("force", "f", false, "replace")
		command.Flags().Int("wait", 0, "seconds")
		command.Flags().String("old", "", "a `file`")
		command.Flags().String("dir", "", "a `folder`")
	})
	after := read(func(root, command *cobra.Command) {
		root.AddCommand(&cobra.Command{Use: "added", Run: command.Run})
		command.Flags().Bool("force", false, "replace")
		command.Flags().Duration("wait", 0, "how long")
		command.Flags().String("new", "", "a `file`")
		command.Flags().String("dir", "", "a `folder` (required)")
	})
	wanted := []string{
		"no longer so: tool gone", "no longer so: tool gone: --help takes nothing", "no longer so: tool gone: -h is --help",
		"no longer so: tool kept: --old takes file", "no longer so: tool kept: --wait takes int", "no longer so: tool kept: -f is --force",
		"newly required: tool kept: --dir",
	}
	if got := after.breaks(before); !slices.Equal(got, wanted) {
		t.Errorf("got %q, want %q", got, wanted)
	}
}

// commandLine is what a program's help says of its commands and flags.
type commandLine struct{ offered, required offer }

var (
	helpCommands = regexp.MustCompile(`(?m)^Available Commands:\n((?:  .*\n)+)`)
	helpFlags    = regexp.MustCompile(`(?m)^(?:Global )?Flags:\n((?:  .*\n?)+)`)
	// A flag's line has its shorthand, its name, what it takes, and its usage.
	helpFlag = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)(\S*(?: \S+)*) {2,}(.*)$`)
)

func readCommandLine(name string, run func(args []string) string) commandLine {
	line := commandLine{offer{}, offer{}}
	for queue := [][]string{nil}; len(queue) > 0; queue = queue[1:] {
		command, help := strings.Join(append([]string{name}, queue[0]...), " "), run(append(slices.Clone(queue[0]), "--help"))
		line.offered[command] = true
		for _, section := range helpFlags.FindAllString(help, -1) {
			for _, match := range helpFlag.FindAllStringSubmatch(section, -1) {
				line.addFlag(command, match[1], match[2], strings.TrimSpace(match[3]), match[4])
			}
		}
		if section := helpCommands.FindStringSubmatch(help); section != nil {
			for row := range strings.Lines(section[1]) {
				queue = append(queue, append(slices.Clone(queue[0]), strings.Fields(row)[0]))
			}
		}
	}
	return line
}

func (c commandLine) addFlag(command, shorthand, flag, value, usage string) {
	if value == "" {
		value = "nothing"
	}
	c.offered[command+": "+flag+" takes "+value] = true
	if shorthand != "" {
		c.offered[command+": "+shorthand+" is "+flag] = true
	}
	if strings.Contains(usage, "(required)") {
		c.required[command+": "+flag] = true
	}
}

// breaks lists why a script for the older program may fail with this one.
func (c commandLine) breaks(older commandLine) (reasons []string) {
	for _, item := range c.offered.lacks(older.offered) {
		reasons = append(reasons, "no longer so: "+item)
	}
	for _, flag := range older.required.lacks(c.required) {
		if command, _, _ := strings.Cut(flag, ":"); older.offered[command] {
			reasons = append(reasons, "newly required: "+flag)
		}
	}
	return reasons
}
