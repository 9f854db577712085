package msprules

import (
	"testing"

	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"

	"github.com/rcanopus/rcanopus/internal/msptest"
)

func TestIdemixMSPHasNoMembersWithoutItsPackage(t *testing.T) {
	anonymous, err := NewIdemix(msptest.Marshal(&mspproto.IdemixMSPConfig{Name: "A"}), Version143)
	msptest.WantError(t, err, "")
	identity := msptest.Marshal(&mspproto.SerializedIdentity{Mspid: "A", IdBytes: []byte("pseudonym")})
	msptest.WantError(t, NewManager(anonymous).Validate(identity), `import _ "github.com/rcanopus/rcanopus/msp/idemix"`)
}
