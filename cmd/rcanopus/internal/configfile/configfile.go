// Package configfile reads and writes config blocks and config updates, in the
// forms that Fabric's tools use.
package configfile

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// maxDepth is how deep messages may nest. A config's groups take about ten levels.
const maxDepth = 64

var decoder = proto.UnmarshalOptions{RecursionLimit: maxDepth}

// Block is a config block, opened. Nobody has checked its config yet.
type Block struct {
	Number  uint64
	Channel string
	*common.ConfigEnvelope
}

// ReadBlock reads a file that holds a config block.
func ReadBlock(path string) (*Block, error) {
	raw, err := Read(path)
	if err != nil {
		return nil, err
	}
	block, err := parseBlock(raw)
	if err != nil {
		return nil, fmt.Errorf(`%q is not a config block: %w; give a file as "rcanopus config fetch" or configtxgen wrote it, not JSON or a copy saved as text`, path, err)
	}
	return block, nil
}

func parseBlock(raw []byte) (*Block, error) {
	var block common.Block
	if decoder.Unmarshal(raw, &block) != nil {
		return nil, errors.New("it does not decode as a block")
	}
	return OpenBlock(&block)
}

// OpenBlock checks a block against its data hash, and takes its config out.
func OpenBlock(block *common.Block) (*Block, error) {
	if err := chain.CheckBlock(block); err != nil {
		return nil, err
	}
	opened := &Block{Number: block.Header.Number, ConfigEnvelope: &common.ConfigEnvelope{}}
	var envelope common.Envelope
	if !chain.IsConfigBlock(block) || decoder.Unmarshal(block.Data.Data[0], &envelope) != nil {
		return nil, fmt.Errorf("block %d holds ordinary transactions", opened.Number)
	}
	var err error
	opened.Channel, err = open(&envelope, common.HeaderType_CONFIG, opened.ConfigEnvelope)
	return opened, err
}

// Cause returns the marshalled ConfigUpdate that led to the block, or nil.
func (b *Block) Cause() []byte {
	var update common.ConfigUpdateEnvelope
	if _, err := open(b.GetLastUpdate(), common.HeaderType_CONFIG_UPDATE, &update); err != nil {
		return nil
	}
	return update.ConfigUpdate
}

// Update is a config update with the signatures that it has so far.
type Update struct {
	Channel string
	*common.ConfigUpdateEnvelope
}

// ReadUpdate reads a file that holds a CONFIG_UPDATE envelope.
func ReadUpdate(path string) (*Update, error) {
	raw, err := Read(path)
	if err != nil {
		return nil, err
	}
	update, err := parseUpdate(raw)
	if err != nil {
		return nil, fmt.Errorf(`%q is not a config update: %w; give a file as "rcanopus config prepare" wrote it, not JSON or a copy saved as text`, path, err)
	}
	return update, nil
}

func parseUpdate(raw []byte) (*Update, error) {
	var envelope common.Envelope
	if decoder.Unmarshal(raw, &envelope) != nil {
		return nil, errors.New("it does not decode as an envelope")
	}
	update := &Update{ConfigUpdateEnvelope: &common.ConfigUpdateEnvelope{}}
	var err error
	if update.Channel, err = open(&envelope, common.HeaderType_CONFIG_UPDATE, update.ConfigUpdateEnvelope); err != nil {
		return nil, err
	}
	if decoder.Unmarshal(update.ConfigUpdate, &common.ConfigUpdate{}) != nil {
		return nil, fmt.Errorf("its update is damaged, or nests more than %d deep", maxDepth)
	}
	return update, nil
}

func open(envelope *common.Envelope, wanted common.HeaderType, content proto.Message) (channel string, err error) {
	var payload common.Payload
	var header common.ChannelHeader
	switch {
	case decoder.Unmarshal(envelope.GetPayload(), &payload) != nil, decoder.Unmarshal(payload.GetHeader().GetChannelHeader(), &header) != nil,
		header.Type != int32(wanted):
		return "", fmt.Errorf("it holds no envelope of type %v", wanted)
	case decoder.Unmarshal(payload.Data, content) != nil:
		return "", fmt.Errorf("its content is damaged, or nests more than %d deep", maxDepth)
	}
	return header.ChannelId, nil
}

// Envelope wraps the update, unsigned, as "peer channel signconfigtx" takes it.
func (u *Update) Envelope() (*common.Envelope, error) {
	header, headerErr := proto.Marshal(&common.ChannelHeader{Type: int32(common.HeaderType_CONFIG_UPDATE), ChannelId: u.Channel})
	data, dataErr := proto.Marshal(u.ConfigUpdateEnvelope)
	payload, err := proto.Marshal(&common.Payload{Header: &common.Header{ChannelHeader: header}, Data: data})
	return &common.Envelope{Payload: payload}, errors.Join(headerErr, dataErr, err)
}

// SignedEnvelope wraps the update as "osnadmin channel update" takes it: that sends the file as it is.
func (u *Update) SignedEnvelope(sender chain.Signer) (*common.Envelope, error) {
	data, err := proto.Marshal(u.ConfigUpdateEnvelope)
	if err != nil {
		return nil, err
	}
	return envelope.New(sender, common.HeaderType_CONFIG_UPDATE, u.Channel, data)
}

// Read returns the bytes of a file that is no larger than a block may be.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read %q: %w", path, errors.Unwrap(err))
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, ordererconn.MaxBlockBytes+1))
	if err != nil {
		return nil, fmt.Errorf("cannot read %q: %w", path, errors.Unwrap(err))
	}
	if len(raw) > ordererconn.MaxBlockBytes {
		return nil, fmt.Errorf("%q is larger than %d bytes; check that it is the right file", path, ordererconn.MaxBlockBytes)
	}
	return raw, nil
}

// Write is WriteBytes for a message.
func Write(path string, message proto.Message, replace bool) error {
	raw, err := proto.Marshal(message)
	if err != nil {
		return fmt.Errorf("cannot encode the content of %q: %w", path, err)
	}
	return WriteBytes(path, raw, replace)
}

// WriteBytes stores a file in one step, if CheckWritable allows it.
func WriteBytes(path string, raw []byte, replace bool) error {
	if err := CheckWritable(path, replace); err != nil {
		return err
	}
	if err := vfs.WriteFileAtomic(vfs.OS, path, raw); err != nil {
		return fmt.Errorf("cannot write %q: %w; check that its folder exists and has room", path, err)
	}
	return nil
}

// CheckWritable lets only a regular file be replaced, and only if told to.
func CheckWritable(path string, replace bool) error {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%q is not a regular file; name a file to write", path)
	} else if err == nil && !replace {
		return fmt.Errorf("%q exists; choose another --output, or replace it with --force", path)
	}
	return nil
}
