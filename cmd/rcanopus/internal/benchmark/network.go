package benchmark

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/rcanopus/rcanopus/internal/devnet"
)

// fillFromNetwork gives a devnet's values to the flags that have none.
func (f *flags) fillFromNetwork() error {
	folder, err := devnet.ReadFolder(f.network)
	if err != nil {
		return fmt.Errorf(`--network must be the --dir of a running "rcanopus devnet", or of "rcanopus compose": %w`, err)
	}
	manifest := folder.Manifest
	var all []string
	for _, orderer := range manifest.Orderers {
		all = append(all, orderer.Address)
	}
	f.Address, f.channel = cmp.Or(f.Address, strings.Join(all, ",")), cmp.Or(f.channel, manifest.Channel)
	f.MSPID, f.MSPDir = cmp.Or(f.MSPID, manifest.Client.MSPID), cmp.Or(f.MSPDir, folder.Path(manifest.Client.MSP))
	f.TLSCA = cmp.Or(f.TLSCA, folder.Path(manifest.TLSCA))
	return nil
}
