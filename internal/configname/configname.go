// Package configname holds Fabric's rules for the names of channels, and of what their configs hold.
package configname

import (
	"fmt"
	"regexp"
)

const maxLength = 249

var (
	channel = regexp.MustCompile(`^[a-z][a-z0-9.-]*$`)
	item    = regexp.MustCompile(`^[a-zA-Z0-9.-]+$`)
)

// CheckChannel tells whether a channel may have a name.
func CheckChannel(name string) error {
	if len(name) > maxLength || !channel.MatchString(name) {
		return fmt.Errorf("%.300q is not a channel name; start with a-z, go on with a-z, 0-9, '.' or '-', and stop at %d characters", name, maxLength)
	}
	return nil
}

// CheckItem tells whether a group, a value or a policy may have a name.
func CheckItem(name string) error {
	if len(name) > maxLength || name == "." || name == ".." || !item.MatchString(name) {
		return fmt.Errorf("%.300q is not a legal name; use up to %d letters, digits, '.' and '-'", name, maxLength)
	}
	return nil
}
