package local

import "fmt"

// Names quotes the first few, so that a reason fits in a status.
func Names(all []string) string {
	const most = 6
	if len(all) > most {
		return fmt.Sprintf("%.64q and %d more", all[:most], len(all)-most)
	}
	return fmt.Sprintf("%.64q", all)
}
