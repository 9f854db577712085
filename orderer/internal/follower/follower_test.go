package follower_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hyperledger/fabric-lib-go/common/flogging"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/chaintest"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/ledger"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/vfs/memfs"
	"github.com/rcanopus/rcanopus/orderer/internal/follower"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
)

type script = sourcetest.Script

func TestMain(m *testing.M) {
	flogging.ActivateSpec("fatal")
	m.Run()
}

// node is a follower, and its Store.
type node struct {
	*follower.Follower
	t        *testing.T
	ledger   atomic.Pointer[ledger.Ledger]
	disk     *memfs.FS
	discards atomic.Int32
	running  sync.WaitGroup
}

func newNode(t *testing.T, n *sourcetest.Network) *node {
	f := &node{Follower: follower.New(sourcetest.Dialer(n.Peer), n.Channel), t: t}
	t.Cleanup(func() {
		f.running.Wait()
		_ = f.Discard()
	})
	return f
}

func (f *node) Create(genesis *common.Block) (chain.Ledger, error) {
	f.disk = memfs.New()
	made, err := ledger.Create(f.disk, "/ledger", genesis, ledger.Options{ParseConfig: channelconfig.FromHistoricBlock})
	if err != nil {
		return nil, err
	}
	f.ledger.Store(made)
	return made, nil
}

func (f *node) Discard() error {
	if old := f.ledger.Swap(nil); old != nil {
		f.discards.Add(1)
		return old.Close()
	}
	return nil
}

func always() bool { return true }

func (f *node) follow(genesis *common.Block, wanted func() bool) *node {
	made, err := f.Create(genesis)
	fabrictest.Must(f.t, err)
	f.running.Go(func() { f.Follow(f.t.Context(), made, wanted) })
	return f
}

// onboard returns a function that waits for the end.
func (f *node) onboard(join *common.Block) (wait func()) {
	config, err := channelconfig.FromBlock(join)
	fabrictest.Must(f.t, err)
	ctx, cancel := context.WithCancel(fabrictest.Context(f.t))
	f.running.Go(func() {
		defer cancel()
		err = f.Onboard(ctx, join.Header, config, f, nil)
	})
	return func() {
		f.running.Wait()
		fabrictest.Must(f.t, err)
	}
}

func (f *node) awaitHeight(wanted int) {
	f.t.Helper()
	fabrictest.Await(f.t, func() error {
		if stored := f.ledger.Load(); stored == nil || stored.Height() < uint64(wanted) {
			return fmt.Errorf("the ledger lacks block %d: %w", wanted-1, f.Check())
		}
		return nil
	})
}

func (f *node) awaitFault(text string) {
	f.t.Helper()
	fabrictest.Await(f.t, func() error {
		if err := f.Check(); !strings.Contains(fmt.Sprint(err), text) {
			return fmt.Errorf("the health is %w, and should say %q", err, text)
		}
		return nil
	})
}

// awaitBlocks demands that the ledger comes to hold these blocks, and no more.
func (f *node) awaitBlocks(blocks []*common.Block) {
	f.t.Helper()
	f.awaitHeight(len(blocks))
	stored := f.ledger.Load()
	if stored.Height() != uint64(len(blocks)) {
		f.t.Fatalf("the ledger has %d blocks, want %d", stored.Height(), len(blocks))
	}
	for number, want := range blocks {
		if got, err := stored.Block(uint64(number)); err != nil || !proto.Equal(got, want) {
			f.t.Fatalf("block %d is not the network's (%v)", number, err)
		}
	}
}

func grow(c *chaintest.Chain, blocks int) {
	for range blocks {
		c.Add(c.Transactions(2)...)
	}
}

func TestFollowsThroughAChangeOfSignersAndStopsWhenTold(t *testing.T) {
	n := sourcetest.Start(t, "2x1x1")
	grow(n.Chain, 40)
	n.RemoveFirstGroup()
	grow(n.Chain, 3)
	n.Sources[1].Play(script{Blocks: n.Blocks})
	f := newNode(t, n)
	f.follow(n.Genesis, func() bool { return f.ledger.Load().Config().Sequence() < 2 })
	f.awaitBlocks(n.Blocks)
	fabrictest.Await(t, f.Check)

	n.Reconfigure(fabrictest.SetBatchTimeout("7s"))
	upToConfig := slices.Clone(n.Blocks)
	grow(n.Chain, 3)
	n.Sources[1].Play(script{Blocks: n.Blocks})
	f.awaitHeight(len(upToConfig))
	f.running.Wait()
	f.awaitBlocks(upToConfig)
}

// asStock signs a block again, with a stock orderer's metadata.
func asStock(c *chaintest.Chain, block *common.Block, value []byte) {
	var signatures []*common.MetadataSignature
	for _, signer := range c.Signers {
		header := chain.SignatureHeader(signer.Signer.Serialize())
		signatures = append(signatures, &common.MetadataSignature{SignatureHeader: header, Signature: c.Sign(signer, chain.SignedBytes(value, header, block.Header))})
	}
	chain.SetMetadata(block, c.LastConfig, value, signatures)
}

func TestRefusesWhatIsNotTheChannels(t *testing.T) {
	join := func(block *common.Block) { block.Data.Data = [][]byte{slices.Concat(block.Data.Data...)} }
	for fault, spoil := range map[string]func(*chaintest.Chain, *common.Block){
		"do not match the data hash":       func(_ *chaintest.Chain, b *common.Block) { b.Data.Data = b.Data.Data[:1] },
		"its signed Merkle root":           func(_ *chaintest.Chain, b *common.Block) { join(b) },
		"sent block 7 in place of block 1": func(_ *chaintest.Chain, b *common.Block) { b.Header.Number = 7 },
		"sends no block":                   func(_ *chaintest.Chain, b *common.Block) { b.Header = nil },
		"metadata is missing":              func(_ *chaintest.Chain, b *common.Block) { b.Metadata = nil },
		"is not one signed envelope": func(c *chaintest.Chain, b *common.Block) {
			asStock(c, b, chain.MetadataValue(0, nil))
			join(b)
		},
		"names the previous hash": func(c *chaintest.Chain, b *common.Block) {
			b.Header.PreviousHash = b.Header.DataHash
			asStock(c, b, chain.MetadataValue(0, nil))
		},
		"does not meet policy": func(c *chaintest.Chain, b *common.Block) {
			c.Signers = c.Signers[:1]
			asStock(c, b, chain.MetadataValue(0, nil))
		},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			n := sourcetest.Start(t, "1x4x1")
			grow(n.Chain, 2)
			spoilt := proto.CloneOf(n.Blocks[1])
			spoil(n.Chain, spoilt)
			n.Play(script{Blocks: []*common.Block{n.Genesis, spoilt, n.Blocks[2]}})
			f := newNode(t, n).follow(n.Genesis, always)
			f.awaitFault(fault)
			f.awaitBlocks(n.Blocks[:1])
			n.Sources[2].Play(script{Blocks: n.Blocks})
			f.awaitBlocks(n.Blocks)
		})
	}
}

func TestStoresNothingThatIsNotSigned(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	grow(n.Chain, 1)
	join := n.Reconfigure(fabrictest.SetBatchTimeout("7s"))
	var padded []*common.Block
	for _, block := range n.Blocks {
		block = proto.CloneOf(block)
		block.Metadata.Metadata = append(block.Metadata.Metadata[:1], []byte("junk"))
		padded = append(padded, block)
	}
	padded[0].Metadata.Metadata[0] = []byte("junk")
	n.Play(script{Blocks: padded})
	f := newNode(t, n)
	f.onboard(join)()
	f.awaitBlocks(n.Blocks)
}

func TestLeavesASourceThatHoldsBack(t *testing.T) {
	for name, hold := range map[string]func([]*common.Block) script{
		"and says so":     func(blocks []*common.Block) script { return script{Blocks: blocks, Withheld: 2} },
		"and acts idle":   func(blocks []*common.Block) script { return script{Blocks: blocks[:len(blocks)-2]} },
		"and then leaves": func([]*common.Block) script { return script{} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := sourcetest.Start(t, "1x4x1")
			grow(n.Chain, 2)
			n.Sources[0].Play(script{Blocks: n.Blocks})
			f := newNode(t, n).follow(n.Genesis, always)
			f.awaitBlocks(n.Blocks)
			grow(n.Chain, 2)
			n.Sources[0].Play(hold(n.Blocks))
			n.Sources[2].Play(script{Blocks: n.Blocks})
			f.awaitBlocks(n.Blocks)
		})
	}
}

func TestHealthSaysWhyItDoesNotKeepUp(t *testing.T) {
	for fault, spoil := range map[string]func(*sourcetest.Network, *node){
		"unknown authority": func(n *sourcetest.Network, _ *node) { n.Play(script{TLS: &n.Peer.TLS}) },
		"holds back":        func(n *sourcetest.Network, _ *node) { n.Play(script{Blocks: n.Blocks, Withheld: 1}) },
		"another network": func(n *sourcetest.Network, f *node) {
			n.Play(script{Blocks: chaintest.Of(f.t, n.Chain.Network, "other").Blocks})
		},
		"cannot store": func(n *sourcetest.Network, f *node) {
			f.disk.SetFull(true)
			n.Play(script{Blocks: n.Blocks})
		},
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			n := sourcetest.Start(t, "1x1x1")
			n.Play(script{Blocks: n.Blocks})
			f := newNode(t, n).follow(n.Genesis, always)
			fabrictest.Await(t, f.Check)
			grow(n.Chain, 1)
			spoil(n, f)
			f.awaitFault(fault)
			<-f.Errored()

			f.disk.SetFull(false)
			n.Play(script{Blocks: n.Blocks})
			f.awaitBlocks(n.Blocks)
			fabrictest.Await(t, func() error {
				select {
				case <-f.Errored():
					return fmt.Errorf("the follower stays errored: %w", f.Check())
				default:
					return f.Check()
				}
			})
		})
	}
}

// A false chain is well signed under its own block 0, and only the join block can tell.
func TestOnboardingDiscardsAFalseChain(t *testing.T) {
	for name, withheld := range map[string]int{"that stops short": 4, "that reaches the join block's number": 0} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := sourcetest.Start(t, "1x4x1")
			grow(n.Chain, 5)
			join := n.Reconfigure(fabrictest.SetBatchTimeout("7s"))
			upToJoin := slices.Clone(n.Blocks)
			grow(n.Chain, 2)
			forged := chaintest.New(t, "1x1x1")
			grow(forged, 6)
			n.Sources[0].Play(script{Blocks: forged.Blocks, Withheld: withheld})
			f := newNode(t, n)
			wait := f.onboard(join)
			if withheld > 0 {
				f.awaitBlocks(forged.Blocks[:3])
			} else {
				f.awaitFault("does not lead to the join block")
			}
			n.Sources[2].Play(script{Blocks: n.Blocks})
			wait()
			if f.awaitBlocks(upToJoin); f.discards.Load() != 1 {
				t.Fatalf("the ledger was discarded %d times, want once", f.discards.Load())
			}
		})
	}
}

func TestOnboardingKeepsTheTrueChainAgainstALiar(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	grow(n.Chain, 5)
	join := n.Reconfigure(fabrictest.SetBatchTimeout("7s"))
	n.Play(script{Blocks: n.Blocks, Withheld: 4})
	f := newNode(t, n)
	wait := f.onboard(join)
	f.awaitBlocks(n.Blocks[:3])
	forged := chaintest.New(t, "1x1x1")
	grow(forged, 6)
	n.Play(script{Blocks: forged.Blocks})
	f.awaitFault("does not lead to the join block")
	n.Play(script{Blocks: n.Blocks})
	wait()
	if f.awaitBlocks(n.Blocks); f.discards.Load() != 0 {
		t.Fatal("a liar's word made the follower discard its ledger")
	}
}

func TestOnboardingNeverEndsAtAnotherBlock(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	rival := *n.Chain
	n.Reconfigure(fabrictest.SetBatchTimeout("7s"))
	n.Play(script{Blocks: n.Blocks})
	rival.Blocks = slices.Clip(rival.Blocks)
	f := newNode(t, n)
	f.onboard(rival.Reconfigure(fabrictest.SetBatchTimeout("8s")))
	f.awaitFault("does not lead to the join block")
	f.awaitBlocks(n.Blocks[:1])
}

func TestOnboardingLeavesAChainOfTheSameNameAndSigners(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	older := chaintest.Of(t, n.Network, n.Channel)
	for _, c := range []*chaintest.Chain{older, n.Chain} {
		grow(c, 2)
		c.Reconfigure(fabrictest.SetBatchTimeout("3s"))
	}
	grow(older, 2)
	n.Play(script{Blocks: older.Blocks})
	f := newNode(t, n)
	wait := f.onboard(n.Blocks[3])
	fabrictest.Await(t, func() error {
		if stored := f.ledger.Load(); f.discards.Load() == 0 && (stored == nil || stored.Height() <= 3) {
			return errors.New("it has neither taken the older chain nor left it")
		}
		return nil
	})
	n.Play(script{Blocks: n.Blocks})
	wait()
	f.awaitBlocks(n.Blocks)
}

func TestOnboardsThroughAStockPast(t *testing.T) {
	n := sourcetest.Start(t, "1x1x1")
	join := n.Genesis
	past := *n.Network
	past.Config = proto.CloneOf(n.Config)
	fabrictest.SetOrdererValue("ConsensusType", &orderer.ConsensusType{Type: "kafka"})(past.Config.ChannelGroup)
	fabrictest.SetOrdererValue("Capabilities", &common.Capabilities{Capabilities: map[string]*common.Capability{"V2_0": {}}})(past.Config.ChannelGroup)
	var genesis common.Block
	fabrictest.Must(t, proto.Unmarshal(fabrictest.GenesisOf(t, n.Channel, past.Config), &genesis))
	_, err := channelconfig.FromBlock(&genesis)
	msptest.WantError(t, err, "kafka")
	n.Blocks = []*common.Block{&genesis}
	asStock(n.Chain, n.Add(n.Transactions(2)...), nil) // as before Fabric 1.4.1
	asStock(n.Chain, n.Add(n.Transactions(2)...), chain.MetadataValue(0, []byte("raft")))
	envelope := &common.Envelope{}
	fabrictest.Must(t, proto.Unmarshal(join.Data.Data[0], envelope))
	envelope.Signature = n.Sign(n.Nodes[0], envelope.Payload)
	join, n.LastConfig = n.Add(msptest.Marshal(envelope)), 3
	asStock(n.Chain, join, chain.MetadataValue(3, nil))
	n.Play(script{Blocks: n.Blocks})
	f := newNode(t, n)
	f.onboard(join)()
	f.awaitBlocks(n.Blocks)
}
