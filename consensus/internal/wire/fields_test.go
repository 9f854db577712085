package wire

import (
	"slices"
	"testing"
)

func TestHeadWithTooManyFieldsIsNotDecoded(t *testing.T) {
	for count, refused := range map[int]bool{MaxFields - 1: false, MaxFields: true} {
		var message Message
		_, err := Open(Head(&Message{Kind: &Message_Status{Status: &Status{Lanes: slices.Repeat([]*Cursor{{}}, count)}}}), &message)
		if (err != nil) != refused || (message.GetStatus() == nil) != refused {
			t.Errorf("a status of %d fields gives %v", count, err)
		}
	}
}
