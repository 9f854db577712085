//go:build !pkcs11

package credentials

import (
	"errors"

	"github.com/hyperledger/fabric-lib-go/bccsp"

	"github.com/rcanopus/rcanopus/orderer/internal/localconfig"
)

func openToken(localconfig.PKCS11) (bccsp.BCCSP, error) {
	return nil, errors.New("this build has no PKCS#11; build the orderer with -tags pkcs11, or write SW")
}
