package follower_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/chain/channelconfig"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
	"github.com/rcanopus/rcanopus/internal/msptest"
	"github.com/rcanopus/rcanopus/internal/netgen"
	"github.com/rcanopus/rcanopus/orderer/internal/follower/sourcetest"
	"github.com/rcanopus/rcanopus/orderer/internal/solo"
)

// wanting is a consenter that wants one member ready.
type wanting struct {
	solo.Consenter
	member chain.Member
}

func (w *wanting) CheckUpdate(_, _ *channelconfig.Config, ready func(chain.Member) bool) error {
	if !ready(w.member) {
		return errors.New("no quorum")
	}
	return nil
}

func TestTLSCAMayGoOnceNoNodeDependsOnIt(t *testing.T) {
	n := sourcetest.Start(t, "1x1x2")
	root, stranger := msptest.NewCA("root"), msptest.NewCA("stranger")
	middle := root.Issue("intermediate", msptest.AsCA)
	listed := func(ca *msptest.Certificate) *netgen.CA {
		return &netgen.CA{Certificate: ca.X509, PEM: ca.PEM()}
	}
	issuedBy := func(ca *msptest.Certificate) *tls.Certificate {
		leaf := ca.Issue("node")
		return &tls.Certificate{Certificate: [][]byte{leaf.X509.Raw}, PrivateKey: leaf.Key}
	}
	org, old, renewed := n.OrdererOrgs[0], &n.Nodes[0].TLS, issuedBy(root)
	n.Reconfigure(fabrictest.SetTLSCAs(t, org, org.TLSCA, listed(root), listed(middle)))
	current, blocks := n.Current, n.Blocks
	stored, err := newNode(t, n).Create(n.Genesis)
	fabrictest.Must(t, err)
	next := func(cas ...*netgen.CA) *channelconfig.Config {
		draft := current.Proto()
		fabrictest.SetTLSCAs(t, org, cas...)(draft.ChannelGroup)
		config, err := channelconfig.New(current.ChannelID(), draft)
		fabrictest.Must(t, err)
		return config
	}
	noOldRoot, noIntermediate := next(listed(root), listed(middle)), next(org.TLSCA, listed(root))
	for name, c := range map[string]struct {
		next                         *channelconfig.Config
		ownClient, ownServer, others *tls.Certificate
		want                         string
	}{
		"all are renewed":            {noOldRoot, renewed, renewed, renewed, ""},
		"another node":               {noOldRoot, renewed, renewed, old, `1 of the nodes depend on, among them ["bg1-sl1-n2"]`},
		"its own listener":           {noOldRoot, renewed, old, renewed, `among them ["bg1-sl1-n1"]`},
		"its own client certificate": {noOldRoot, old, renewed, renewed, `among them ["bg1-sl1-n1"]`},
		"an intermediate":            {noIntermediate, old, old, issuedBy(middle), `among them ["bg1-sl1-n2"]`},
		"RootCAs make none ready":    {noOldRoot, renewed, renewed, issuedBy(stranger), "no quorum"},
		"unless no CA goes":          {current, renewed, renewed, issuedBy(stranger), ""},
	} {
		t.Run(name, func(t *testing.T) {
			n.Sources[0].Play(script{Blocks: blocks, TLS: c.ownServer})
			n.Sources[1].Play(script{Blocks: blocks, TLS: c.others})
			dialer := sourcetest.Dialer(n.Nodes[0])
			dialer.Certificate, dialer.Timeout = func() *tls.Certificate { return c.ownClient }, time.Hour
			dialer.Trust.Roots = []*x509.Certificate{org.TLSCA.Certificate, stranger.X509}
			members, err := dialer.Members(current)
			fabrictest.Must(t, err)
			if err := dialer.CheckUpdate(t.Context(), &wanting{member: members[1]}, stored, current, c.next); c.want == "" {
				fabrictest.Must(t, err)
			} else {
				msptest.WantError(t, err, c.want)
			}
		})
	}
}
