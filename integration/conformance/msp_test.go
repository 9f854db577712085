package conformance

import (
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	mspproto "github.com/hyperledger/fabric-protos-go-apiv2/msp"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

func TestMSP(t *testing.T) {
	cases := msptest.Cases()
	var spec netgen.Spec
	for _, test := range cases {
		spec.ApplicationOrgs = append(spec.ApplicationOrgs, test.Config)
	}
	onBoth(t, spec, func(t *testing.T, s *subject) {
		c := s.join(t)
		for _, test := range cases {
			t.Run(test.Name, func(t *testing.T) {
				writes, reads, blocks := forbidden, forbidden, 0
				switch {
				case test.Expired:
					writes = badRequest
				case test.Writer:
					writes, reads, blocks = success, success, 1
				}
				reason := c.wantVerdict(t, signedBy(test.Signer).apply(t, c.draft()), writes)
				if !s.stock && !strings.Contains(reason, test.Reason) {
					t.Errorf("the reason %q lacks %q", reason, test.Reason)
				}
				c.client.Seek(t, test.Signer, c.name, &orderer.SeekInfo{Start: newest, Stop: newest}).Want(t, blocks, reads)
				c.wantAdmin(t, test)
			})
		}
	})
}

// wantAdmin has the signer approve a change that needs an admin of the case's organisation.
func (c *channel) wantAdmin(t *testing.T, test msptest.Case) {
	t.Helper()
	update := fabrictest.ComputeUpdate(t, c.name, c.config, func(root *common.ConfigGroup) {
		root.Groups["Application"].Groups[test.Config.Name].Policies["Endorsement"].ModPolicy = "Writers"
	})
	envelope := fabrictest.UpdateDraft(t, update, c.Client.Signer, test.Signer).Sign(t)
	if !test.Admin {
		c.client.Submit(t, envelope, badRequest)
		return
	}
	c.client.Submit(t, envelope, success)
	c.wantConfig(t, envelope)
}

func TestRevocation(t *testing.T) {
	ca := msptest.NewCA("root")
	user, admin := ca.Issue("user").As("Org2MSP"), ca.Issue("admin").As("Org2MSP")
	org := msptest.Config("Org2MSP", ca)
	org.Admins = [][]byte{admin.PEM()}
	onBoth(t, netgen.Spec{ApplicationOrgs: []*mspproto.FabricMSPConfig{org}}, func(t *testing.T, s *subject) {
		c := s.join(t)
		c.wantVerdict(t, signedBy(user).apply(t, c.draft()), success)
		delivery := c.client.Seek(t, user, c.name, fabrictest.From(c.next-1))
		delivery.Block(t)

		revoking := proto.CloneOf(org)
		revoking.RevocationList = [][]byte{ca.Revoke(user.Certificate)}
		update := fabrictest.UpdateDraft(t, fabrictest.ComputeUpdate(t, c.name, c.config, func(root *common.ConfigGroup) {
			root.Groups["Application"].Groups[org.Name].Values["MSP"].Value = msptest.Marshal(&mspproto.MSPConfig{Config: msptest.Marshal(revoking)})
		}), admin).Sign(t)
		c.client.Submit(t, update, success)
		c.wantConfig(t, update)

		delivery.Want(t, 0, forbidden)
		c.wantVerdict(t, signedBy(user).apply(t, c.draft()), forbidden)
	})
}
