package ledger

import (
	"fmt"
	iofs "io/fs"
	"math"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/vfs"
)

// Walk shows visit the blocks that Open would find in dir, in order, until it
// fails. It takes no lock and changes no file. If there is no ledger, the error
// matches fs.ErrNotExist.
func Walk(fs vfs.FS, dir string, visit func(*common.Block) error) error {
	f := folder{fs: fs, dir: dir}
	lastSegment, found, err := f.lastSegment()
	if err == nil && !found {
		err = fmt.Errorf("%q holds no block file: %w", dir, iofs.ErrNotExist)
	}
	if err == nil {
		f.id, err = f.readID(lastSegment)
	}
	if err != nil {
		return err
	}
	s := scanner{folder: f, head: emptyHead, lastSegment: lastSegment, stopHeight: math.MaxUint64}
	s.visit = func(entries []entry, after head) error {
		for i, e := range entries {
			block := &common.Block{}
			raw, err := f.readBlock(e.at, after.height-uint64(len(entries)-i))
			if err == nil {
				err = proto.Unmarshal(raw, block)
			}
			if err == nil {
				err = visit(block)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
	return s.run()
}
