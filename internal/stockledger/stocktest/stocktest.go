// Package stocktest writes block files as Fabric's own orderer does, for tests.
package stocktest

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

// Encode returns the records of blocks.
func Encode(blocks ...*common.Block) (file []byte) {
	for _, block := range blocks {
		body := protowire.AppendVarint(nil, block.Header.Number)
		body = protowire.AppendBytes(protowire.AppendBytes(body, block.Header.DataHash), block.Header.PreviousHash)
		for _, list := range [][][]byte{block.Data.Data, block.Metadata.Metadata} {
			body = protowire.AppendVarint(body, uint64(len(list)))
			for _, entry := range list {
				body = protowire.AppendBytes(body, entry)
			}
		}
		file = protowire.AppendBytes(file, body)
	}
	return file
}

// Path is that of one of a channel's block files.
func Path(location, channel string, index int) string {
	return filepath.Join(location, "chains", channel, fmt.Sprintf("blockfile_%06d", index))
}

// Write durably stores a channel's block files.
func Write(tb testing.TB, disk vfs.FS, location, channel string, files ...[]byte) {
	tb.Helper()
	for index, content := range files {
		path := Path(location, channel, index)
		err := disk.MkdirAll(filepath.Dir(path))
		if err == nil {
			err = vfs.WriteFileAtomic(disk, path, content)
		}
		if err != nil {
			tb.Fatal(err)
		}
	}
}
