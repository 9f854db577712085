package migrate

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/cmd/rcanopus/internal/report"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/datadir"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

const maxBlockFileBytes = 100 << 20

// switchBlock is a switch block that is valid on a stock chain, with the valid signatures gathered so far.
type switchBlock struct {
	header        *common.BlockHeader
	transaction   []byte
	before, after *channelconfig.Config
	topology      *topology.Topology
	consenters    []consenter
	// vouchers has a place for each consenter.
	vouchers []voucher
}

type voucher struct {
	creator   []byte
	signature *common.MetadataSignature
}

// blockFile is a switch block as read, before any check against a ledger.
type blockFile struct {
	path string
	*common.Block
}

func (n Node) readBlockFile(path string) (blockFile, error) {
	file, err := n.Data.Disk.Open(path)
	if err != nil {
		return blockFile{}, fmt.Errorf("%w; give the file that \"migrate prepare\" wrote", err)
	}
	size, err := file.Size()
	if err = errors.Join(err, file.Close()); err == nil && size > maxBlockFileBytes {
		err = fmt.Errorf("it has %d bytes, above the limit of %d", size, maxBlockFileBytes)
	}
	var raw []byte
	if err == nil {
		raw, err = vfs.ReadFile(n.Data.Disk, path)
	}
	block := &common.Block{}
	if err == nil && (proto.Unmarshal(raw, block) != nil || chain.CheckBlock(block) != nil || !chain.IsConfigBlock(block)) {
		err = errors.New("it is not a whole config block")
	}
	if err != nil {
		return blockFile{}, fmt.Errorf("cannot read %q: %w; copy the file that \"migrate prepare\" wrote again, as binary", path, err)
	}
	return blockFile{path, block}, nil
}

func idOf(header *common.BlockHeader) datadir.BlockID {
	return datadir.BlockID{Number: header.Number, Hash: chain.HeaderHash(header)}
}

// configToLeave returns the config after the imported blocks, if the channel can be migrated from it.
func (im *importer) configToLeave() (*channelconfig.Config, error) {
	config, err := channelconfig.FromBlock(im.configBlock)
	if err != nil {
		return nil, fmt.Errorf("RCanopus cannot run the channel as it is; change that on the stock orderers first: %w", err)
	}
	return config, nil
}

func (im *importer) notInMaintenance() error {
	return fmt.Errorf("the stock ledger in %q ends, after %d blocks, outside maintenance mode; with the stock orderers running, run \"migrate begin\", "+
		"and name every consenter in it", im.Stock, im.height)
}

// follow checks that copies of one block make a switch that continues the imported blocks, and gathers their signatures.
func (im *importer) follow(files ...blockFile) (*switchBlock, error) {
	first := files[0]
	switch number := first.Header.Number; {
	case im.height < number:
		return nil, fmt.Errorf("%q is block %d, but the stock ledger in %q has only %d blocks; start the stock orderers until this one has caught up, "+
			"stop them, and sign again on every consenter", first.path, number, im.Stock, im.height)
	case im.height > number:
		return nil, fmt.Errorf("%q is block %d, but the stock ledger in %q has a block of that number already, so it would fork the channel; "+
			"delete the file, and run \"migrate prepare\" on the longest stock ledger", first.path, number, im.Stock)
	case !bytes.Equal(first.Header.PreviousHash, im.head):
		return nil, fmt.Errorf("%q follows a block of hash %.32x, but the stock ledger in %q ends with %x; give the switch block of this channel",
			first.path, first.Header.PreviousHash, im.Stock, im.head)
	}
	s, err := im.newSwitch(first.Data.Data[0])
	if err != nil {
		return nil, fmt.Errorf("%q is not a valid switch block: %w", first.path, err)
	}
	for _, file := range files {
		if !proto.Equal(file.Header, s.header) {
			return nil, fmt.Errorf("%q and %q are different blocks; give copies of the one that \"migrate prepare\" wrote", first.path, file.path)
		}
		var slot common.Metadata
		if proto.Unmarshal(file.Metadata.Metadata[common.BlockMetadataIndex_SIGNATURES], &slot) != nil {
			return nil, fmt.Errorf("the signatures in %q are unreadable; copy the file again, as binary", file.path)
		}
		for _, signature := range slot.Signatures {
			if err := s.addSignature(signature); err != nil {
				return nil, fmt.Errorf("in %q, %w", file.path, err)
			}
		}
	}
	return s, nil
}

// newSwitch checks a CONFIG envelope as peers and RCanopus will.
func (im *importer) newSwitch(transaction []byte) (s *switchBlock, err error) {
	s = &switchBlock{header: chain.NewBlock(im.height, im.head, [][]byte{transaction}).Header, transaction: transaction}
	if s.before, err = im.configToLeave(); err != nil {
		return nil, err
	}
	if !s.before.Maintenance() {
		return nil, im.notInMaintenance()
	}
	if s.consenters, err = consentersOf(s.before); err != nil {
		return nil, err
	}
	s.vouchers = make([]voucher, len(s.consenters))
	if s.after, err = s.before.CheckConfigTransaction(transaction); err != nil {
		return nil, err
	}
	s.topology, err = checkTarget(s.before, s.after)
	return s, err
}

// checkTarget tells whether RCanopus can run config after, and peers that know only config before can find it.
func checkTarget(before, after *channelconfig.Config) (*topology.Topology, error) {
	members, err := topology.FromConfig(after)
	if err != nil {
		return nil, err
	}
	known := endpointsOf(before)
	served := slices.ContainsFunc(members.Nodes(), func(node *topology.Node) bool {
		return slices.ContainsFunc(after.OrdererOrg(node.Superleaf.MSPID).Endpoints, func(address string) bool { return slices.Contains(known, address) })
	})
	if !served {
		return nil, fmt.Errorf("peers look for the switch block at %q, and the topology serves none of those endpoints; keep one of them, "+
			"or add a new one to an orderer organisation's Endpoints before maintenance begins", known)
	}
	return members, nil
}

// endpointsOf lists the addresses that peers dial.
func endpointsOf(config *channelconfig.Config) (endpoints []string) {
	for _, org := range config.OrdererOrgs() {
		endpoints = append(endpoints, org.Endpoints...)
	}
	if len(endpoints) > 0 {
		return endpoints
	}
	var global common.OrdererAddresses
	_ = proto.Unmarshal(config.Proto().ChannelGroup.Values["OrdererAddresses"].GetValue(), &global) // The config was checked.
	return global.Addresses
}

// signedBytes has no consenter metadata, by which RCanopus knows that its first cycle comes next.
func (s *switchBlock) signedBytes(signatureHeader []byte) []byte {
	return chain.SignedBytes(chain.MetadataValue(s.header.Number, nil), signatureHeader, s.header)
}

func (s *switchBlock) block() *common.Block {
	var signatures []*common.MetadataSignature
	for _, v := range s.vouchers {
		if v.signature != nil {
			signatures = append(signatures, v.signature)
		}
	}
	block := chain.NewBlock(s.header.Number, s.header.PreviousHash, [][]byte{s.transaction})
	chain.SetMetadata(block, s.header.Number, chain.MetadataValue(s.header.Number, nil), signatures)
	return block
}

func (s *switchBlock) write(disk vfs.FS, path string) error {
	raw, err := proto.Marshal(s.block())
	if err == nil {
		err = vfs.WriteFileAtomic(disk, path, raw)
	}
	if err != nil {
		return fmt.Errorf("cannot write %q: %w; mend that, and run the same command again", path, err)
	}
	return nil
}

// describe shows an operator what is being signed.
func (r Run) describe(s *switchBlock) error {
	if err := report.Channel(r.Out, s.after, time.Now()); err != nil {
		return err
	}
	r.say("\nThe switch to this is block %d, with hash %x.", s.header.Number, chain.HeaderHash(s.header))
	return nil
}
