package migrate

import (
	"bytes"
	"crypto"
	"fmt"
	"net"
	"slices"
	"strconv"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer/etcdraft"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/msp"
)

// consenter is a voting node of the stock ordering service.
type consenter struct {
	address string
	// identity is nil under etcdraft, whose config has TLS certificates only.
	identity []byte
}

func consentersOf(config *channelconfig.Config) (consenters []consenter, err error) {
	address := func(host string, port uint32) string { return net.JoinHostPort(host, strconv.Itoa(int(port))) }
	if config.ConsensusType() == topology.PeerProtocolBFT {
		for _, listed := range config.Orderers() {
			identity, err := proto.Marshal(&mspproto.SerializedIdentity{Mspid: listed.MspId, IdBytes: listed.Identity})
			if err != nil {
				return nil, err
			}
			consenters = append(consenters, consenter{address(listed.Host, listed.Port), identity})
		}
	} else {
		var raft etcdraft.ConfigMetadata
		consensus, err := consensusTypeOf(config.Proto())
		if err == nil {
			err = proto.Unmarshal(consensus.Metadata, &raft)
		}
		if err != nil {
			return nil, fmt.Errorf("the etcdraft metadata of channel %q is unreadable: %w", config.ChannelID(), err)
		}
		for _, listed := range raft.Consenters {
			consenters = append(consenters, consenter{address: address(listed.Host, listed.Port)})
		}
	}
	if len(consenters) == 0 {
		return nil, fmt.Errorf("the config of channel %q lists no consenter, so it is not a stock etcdraft or BFT channel", config.ChannelID())
	}
	return consenters, nil
}

func addressesOf(consenters []consenter) (addresses []string) {
	for _, c := range consenters {
		addresses = append(addresses, c.address)
	}
	return addresses
}

// nonce puts into a block signature, under its cover, which consenter it speaks for.
func (c consenter) nonce() []byte { return []byte("rcanopus migration 1, consenter " + c.address) }

func sameKey(a, b []byte) bool {
	first, errFirst := msp.PublicKey(a)
	second, errSecond := msp.PublicKey(b)
	key, ok := first.(interface{ Equal(crypto.PublicKey) bool })
	return errFirst == nil && errSecond == nil && ok && key.Equal(second)
}

// consenterOf finds the consenter that a node is. Under etcdraft the operator
// names it, unless the topology has the node at the same address.
func (s *switchBlock) consenterOf(signer chain.Signer, named string) (consenter, error) {
	identity := signer.Serialize()
	if s.consenters[0].identity != nil {
		for _, c := range s.consenters {
			if sameKey(c.identity, identity) && (named == "" || named == c.address) {
				return c, nil
			}
		}
		return consenter{}, fmt.Errorf("the MSP's key is not that of a consenter among %q; give the stock orderer's own General.LocalMSPDir, and no --consenter",
			addressesOf(s.consenters))
	}
	for _, node := range s.topology.Nodes() {
		if named == "" && sameKey(node.Identity, identity) {
			named = node.Address
		}
	}
	if i := slices.IndexFunc(s.consenters, func(c consenter) bool { return c.address == named }); i >= 0 {
		return s.consenters[i], nil
	}
	return consenter{}, fmt.Errorf("cannot tell which stock consenter this node is; name it with --consenter, as one of %q", addressesOf(s.consenters))
}

// vouch adds a consenter's signature. Under BFT it shows the certificate in
// the config, which the policy demands even if the node has renewed it.
func (s *switchBlock) vouch(c consenter, signer chain.Signer) error {
	creator := c.identity
	if creator == nil {
		creator = signer.Serialize()
	}
	header, err := proto.Marshal(&common.SignatureHeader{Creator: creator, Nonce: c.nonce()})
	if err != nil {
		return err
	}
	signature, err := signer.Sign(s.signedBytes(header))
	if err != nil {
		return err
	}
	return s.addSignature(&common.MetadataSignature{SignatureHeader: header, Signature: signature})
}

// addSignature takes only a valid signature of a consenter, and keeps the first of each.
func (s *switchBlock) addSignature(signature *common.MetadataSignature) error {
	var header common.SignatureHeader
	_ = proto.Unmarshal(signature.SignatureHeader, &header) // An unreadable one names no consenter.
	i := slices.IndexFunc(s.consenters, func(c consenter) bool { return bytes.Equal(c.nonce(), header.Nonce) })
	if i < 0 {
		return fmt.Errorf("a signature is for none of the consenters %q; have them sign a fresh copy of the block", addressesOf(s.consenters))
	}
	c := s.consenters[i]
	if err := s.checkSigner(c, header.Creator, signature); err != nil {
		return fmt.Errorf("the signature for consenter %s is refused: %w; sign with that orderer's own General.LocalMSPDir and LocalMSPID", c.address, err)
	}
	for j, other := range s.vouchers {
		if j != i && other.signature != nil && sameKey(other.creator, header.Creator) {
			return fmt.Errorf("one key signs for the consenters %s and %s; sign on each node, with its own MSP", s.consenters[j].address, c.address)
		}
	}
	if s.vouchers[i].signature == nil {
		s.vouchers[i] = voucher{header.Creator, signature}
	}
	return nil
}

func (s *switchBlock) checkSigner(c consenter, creator []byte, signature *common.MetadataSignature) error {
	if err := s.before.ValidateIdentity(creator); err != nil {
		return err
	}
	var identity mspproto.SerializedIdentity
	if proto.Unmarshal(creator, &identity) != nil || s.before.OrdererOrg(identity.Mspid) == nil {
		return fmt.Errorf("MSP %.100q is not an orderer organisation", identity.Mspid)
	}
	if c.identity != nil && !bytes.Equal(c.identity, creator) {
		return fmt.Errorf("it is by another member of %q than the config lists", identity.Mspid)
	}
	key, err := msp.PublicKey(creator)
	if err != nil {
		return err
	}
	return msp.Verify(key, s.signedBytes(signature.SignatureHeader), signature.Signature)
}

// unsigned lists the consenters whose signatures are missing.
func (s *switchBlock) unsigned() (addresses []string) {
	for i, c := range s.consenters {
		if s.vouchers[i].signature == nil {
			addresses = append(addresses, c.address)
		}
	}
	return addresses
}
