package fabrictest

import (
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// SetTLSCAs leaves an orderer organisation with just these TLS CAs. Those that another has signed become intermediates.
func SetTLSCAs(tb testing.TB, org *netgen.Org, cas ...*netgen.CA) Edit {
	return func(root *common.ConfigGroup) {
		for _, group := range root.Groups["Orderer"].Groups {
			var outer mspproto.MSPConfig
			var inner mspproto.FabricMSPConfig
			Must(tb, proto.Unmarshal(group.Values["MSP"].Value, &outer))
			Must(tb, proto.Unmarshal(outer.Config, &inner))
			if inner.Name != org.MSPID {
				continue
			}
			inner.TlsRootCerts, inner.TlsIntermediateCerts = nil, nil
			for _, ca := range cas {
				if ca.Certificate.CheckSignatureFrom(ca.Certificate) == nil {
					inner.TlsRootCerts = append(inner.TlsRootCerts, ca.PEM)
				} else {
					inner.TlsIntermediateCerts = append(inner.TlsIntermediateCerts, ca.PEM)
				}
			}
			outer.Config = msptest.Marshal(&inner)
			group.Values["MSP"].Value = msptest.Marshal(&outer)
		}
	}
}
