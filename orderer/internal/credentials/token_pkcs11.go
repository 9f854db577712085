//go:build pkcs11

package credentials

import (
	"fmt"

	"github.com/hyperledger/fabric-lib-go/bccsp"
	"github.com/hyperledger/fabric-lib-go/bccsp/factory"
	"github.com/hyperledger/fabric-lib-go/bccsp/pkcs11"

	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

func openToken(config localconfig.PKCS11) (bccsp.BCCSP, error) {
	options := &pkcs11.PKCS11Opts{
		Library: config.Library, Label: config.Label, Pin: config.Pin, Hash: config.Hash, Security: config.Security, AltID: config.AltID,
	}
	for ski, id := range config.KeyIDs {
		options.KeyIDs = append(options.KeyIDs, pkcs11.KeyIDMapping{SKI: ski, ID: id})
	}
	provider, err := factory.GetBCCSPFromOpts(&factory.FactoryOpts{Default: "PKCS11", PKCS11: options})
	if err != nil {
		return nil, fmt.Errorf("cannot open the token: %w; check Library, Label and Pin under General.BCCSP.PKCS11", err)
	}
	return provider, nil
}
