package conformance

import (
	"strings"
	"testing"

	"github.com/IBM/idemix"
	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/idemixtest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func TestIdemix(t *testing.T) {
	const name = "AnonymousMSP"
	org := idemixtest.NewOrg(t, name)
	user, admin := org.Enrol(t, "sales", idemix.MEMBER), org.Enrol(t, "sales", idemix.ADMIN)
	strangers := map[string]*idemixtest.Signer{
		"another issuer": idemixtest.NewOrg(t, name).Enrol(t, "sales", idemix.MEMBER),
		"another's key":  {SigningIdentity: admin.SigningIdentity, Identity: user.Identity},
		"another role": user.Edited(t, func(id *mspproto.SerializedIdemixIdentity) {
			id.Role = msptest.Marshal(&mspproto.MSPRole{MspIdentifier: name, Role: mspproto.MSPRole_ADMIN})
		}),
	}
	// The organisation takes the place, and the policies, of an X.509 one.
	spec := netgen.Spec{ChannelCapability: "V2_0", ApplicationOrgs: []*mspproto.FabricMSPConfig{msptest.Config(name, msptest.NewCA("root"))}}
	onBoth(t, spec, func(t *testing.T, s *subject) {
		s.Config.ChannelGroup.Groups["Application"].Groups[name].Values["MSP"].Value = msptest.Marshal(org.Wrapped())
		c := s.join(t)
		seek := &orderer.SeekInfo{Start: newest, Stop: newest}
		c.wantVerdict(t, signedBy(user).apply(t, c.draft()), success)
		c.client.Seek(t, user, c.name, seek).Want(t, 1, success)
		for fault, stranger := range strangers {
			t.Run(fault, func(t *testing.T) {
				c.wantVerdict(t, signedBy(stranger).apply(t, c.draft()), forbidden)
				c.client.Seek(t, stranger, c.name, seek).Want(t, 0, forbidden)
			})
		}

		change := fabrictest.ComputeUpdate(t, c.name, c.config, func(root *common.ConfigGroup) {
			root.Groups["Application"].Groups[name].Policies["Endorsement"].ModPolicy = "Writers"
		})
		c.client.Submit(t, fabrictest.UpdateDraft(t, change, user).Sign(t), badRequest)
		update := fabrictest.UpdateDraft(t, change, admin).Sign(t)
		c.client.Submit(t, update, success)
		c.wantConfig(t, update)

		// Fabric 3.1.5 has no Idemix under channel capability V3_0.
		upgrade := fabrictest.ComputeUpdate(t, c.name, c.config, func(root *common.ConfigGroup) {
			root.Values["Capabilities"].Value = msptest.Marshal(&common.Capabilities{Capabilities: map[string]*common.Capability{"V3_0": {}}})
		})
		envelope := fabrictest.UpdateDraft(t, upgrade, c.OrdererAdmins[0].Signer, c.Admin.Signer, admin).Sign(t)
		if reason := c.client.Submit(t, envelope, badRequest); !strings.Contains(reason, "Idemix") {
			t.Errorf("the reason %q does not name Idemix", reason)
		}
	})
}
