// Package version names the build. The linker sets its variables:
//
//	-ldflags "-X github.com/rcanopus/rcanopus/internal/version.Version=v1.2.3"
package version

import (
	"fmt"
	"runtime"
	"runtime/debug"
)

var (
	// Version is the release.
	Version = "development"
	// CommitSHA overrides the commit that the Go toolchain recorded.
	CommitSHA string
)

// Commit returns the commit that the program was built from.
func Commit() string {
	if CommitSHA != "" {
		return CommitSHA
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				return setting.Value
			}
		}
	}
	return "unknown"
}

// Report describes a program's build in the form of Fabric's version commands.
func Report(program string) string {
	return fmt.Sprintf("%s:\n Version: %s\n Commit SHA: %s\n Go version: %s\n OS/Arch: %s/%s\n",
		program, Version, Commit(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
