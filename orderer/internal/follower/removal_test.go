package follower_test

import (
	"slices"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
)

func TestFindsOnlyAProvedRemoval(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	remade := chaintest.Of(t, n.Network, n.Channel)
	for _, c := range []*chaintest.Chain{n.Chain, remade} {
		for _, timeout := range []string{"3s", "4s", "5s"} {
			grow(c, 1)
			c.Reconfigure(fabrictest.SetBatchTimeout(timeout))
		}
		grow(c, 1)
	}
	listed := func(config *channelconfig.Config) bool { return config.Sequence() < 2 }
	unsigned, swapped := proto.CloneOf(n.Blocks[4]), proto.CloneOf(n.Blocks[2])
	chain.SetMetadata(unsigned, 4, chain.MetadataValue(4, nil), nil)
	swapped.Data = n.Blocks[4].Data

	dialer := sourcetest.Dialer(n.Peer)
	dialer.Timeout = time.Minute
	own, err := newNode(t, n).Create(n.Genesis)
	fabrictest.Must(t, err)
	for name, test := range map[string]struct {
		blocks  []*common.Block
		removal uint64
		fault   string
	}{
		"two changes ago":       {blocks: n.Blocks, removal: 4},
		"no news":               {blocks: n.Blocks[:1]},
		"still listed":          {blocks: n.Blocks[:4]},
		"unsigned":              {blocks: slices.Concat(n.Blocks[:4], []*common.Block{unsigned}), fault: "block 4"},
		"under a signed header": {blocks: slices.Concat(n.Blocks[:2], []*common.Block{swapped}), fault: "hash"},
		"on a remade channel":   {blocks: remade.Blocks, fault: "its chain is not the one"},
	} {
		t.Run(name, func(t *testing.T) {
			n.Play(script{Blocks: test.blocks})
			removal, err := follower.New(dialer, n.Channel).FindRemoval(t.Context(), own, listed)
			if msptest.WantError(t, err, test.fault); removal != test.removal {
				t.Errorf("it found block %d, want %d", removal, test.removal)
			}
		})
	}
}
