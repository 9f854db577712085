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

	"github.com/rcanopus/rcanopus/internal/ordererconn"
	"github.com/rcanopus/rcanopus/internal/vfs"
)

// maxDepth is how deep messages may nest. A config's groups take about ten levels.
const maxDepth = 64

var decoder = proto.UnmarshalOptions{RecursionLimit: maxDepth}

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
