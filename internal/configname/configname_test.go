package configname

import (
	"strings"
	"testing"
)

func TestNames(t *testing.T) {
	longest := strings.Repeat("a", 249)
	for name, want := range map[string]struct{ channel, item bool }{
		"trade-1.eu": {true, true}, longest: {true, true}, "Org1": {false, true}, "1st": {false, true},
		longest + "a": {}, "": {}, ".": {}, "..": {}, "a/b": {}, "a_b": {}, "a\n": {},
	} {
		if channel, item := CheckChannel(name), CheckItem(name); (channel == nil) != want.channel || (item == nil) != want.item {
			t.Errorf("%q as a channel: %v; as an item: %v", name, channel, item)
		}
	}
}
