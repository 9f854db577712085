package configfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/netgen"
)

// samples returns a block and an update whose groups nest so deep.
func samples(tb testing.TB, depth int) (block, update []byte) {
	marshal := func(message proto.Message, err error) []byte {
		raw, marshalErr := proto.Marshal(message)
		if err != nil || marshalErr != nil {
			tb.Fatal(err, marshalErr)
		}
		return raw
	}
	group := &common.ConfigGroup{}
	for range depth {
		group = &common.ConfigGroup{Groups: map[string]*common.ConfigGroup{"g": group}}
	}
	content := &common.ConfigUpdateEnvelope{ConfigUpdate: marshal(&common.ConfigUpdate{WriteSet: group}, nil)}
	return marshal(netgen.GenesisBlock("trade", &common.Config{ChannelGroup: group})), marshal((&Update{"trade", content}).Envelope())
}

func TestWrongFilesAreNamed(t *testing.T) {
	block, update := samples(t, 3)
	deepBlock, deepUpdate := samples(t, 100)
	path := filepath.Join(t.TempDir(), "file")
	for _, test := range []struct{ content, asBlock, asUpdate string }{
		{string(block), "", "is not a config update"},
		{string(update), "is not a config block", ""},
		{"", "has no header", "no envelope of type CONFIG_UPDATE"},
		{`{"data": {}}`, "not JSON", "not JSON"},
		{string(block[:len(block)/2]), "does not decode", "does not decode"},
		{strings.Replace(string(block), "trade", "trace", 1), "do not match the data hash", "is not a config update"},
		{string(deepBlock), "nests more than 64 deep", "is not a config update"},
		{string(deepUpdate), "is not a config block", "nests more than 64 deep"},
	} {
		if err := os.WriteFile(path, []byte(test.content), 0o644); err != nil {
			t.Fatal(err)
		}
		_, blockErr := ReadBlock(path)
		_, updateErr := ReadUpdate(path)
		for i, err := range []error{blockErr, updateErr} {
			wanted := []string{test.asBlock, test.asUpdate}[i]
			if (err == nil) != (wanted == "") || err != nil && (!strings.Contains(err.Error(), wanted) || !strings.Contains(err.Error(), path)) {
				t.Errorf("%.30q gives %v, want %q", test.content, err, wanted)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	block, update := samples(f, 3)
	f.Add(block)
	f.Add(update)
	f.Fuzz(func(t *testing.T, raw []byte) {
		if block, err := parseBlock(raw); err == nil {
			block.Cause()
		}
		update, err := parseUpdate(raw)
		if err != nil {
			return
		}
		envelope, err := update.Envelope()
		var again common.ConfigUpdateEnvelope
		if channel, openErr := open(envelope, common.HeaderType_CONFIG_UPDATE, &again); err != nil || openErr != nil ||
			channel != update.Channel || !proto.Equal(&again, update.ConfigUpdateEnvelope) {
			t.Fatalf("the update changed when it was written and read: %v, %v", err, openErr)
		}
	})
}
