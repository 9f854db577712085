package transport

import (
	"crypto/x509"
	"testing"
	"time"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// expiredCopy is the CA's certificate as it was before its renewal.
func expiredCopy(ca *netgen.CA) *x509.Certificate {
	template := *ca.Certificate
	template.NotBefore, template.NotAfter = yesterday().Add(-time.Hour), yesterday()
	return must(ca.Issue(&template, ca.Key.Public()))
}

func TestExpiredCAStopsOnlyItsChannel(t *testing.T) {
	a, b, peers := pair(t, nil)
	stale := []Peer{a.peer(), b.peer()}
	stale[1].TLSRoots = []*x509.Certificate{expiredCopy(b.identity.Org.TLSCA)}
	staleFrom, staleTo := a.join("stale", stale...), b.join("stale", stale...)
	staleFrom.Send(2, Control, []byte("first"))
	a.awaitLog("expired")

	// The stale channel goes on giving up the connection that both would share.
	from, to := a.join("current", peers...), b.join("current", peers...)
	from.reach(2, to, "begin")
	for until := b.connections.Load() + 3; b.connections.Load() < until; {
		staleFrom.Send(2, Control, []byte("again"))
		if !from.Send(2, Control, []byte("once")) {
			t.Fatal("the current channel dropped a message")
		}
		for string(to.next().message) != "once" {
			t.Log("passing over a repeat of the first message")
		}
	}
	if len(staleTo.mail) > 0 {
		t.Error("a message passed under the expired CA")
	}
}

func TestOperatorMayWidenTrust(t *testing.T) {
	now := time.Now()
	listed, other := must(netgen.NewOrg("A", "listed", now.AddDate(-1, 0, 0))).TLSCA, newOrg().TLSCA
	leaf := func(ca *netgen.CA, from, until time.Time) session {
		template := &x509.Certificate{NotBefore: from, NotAfter: until}
		return session{certificates: []*x509.Certificate{must(ca.Issue(template, ca.Key.Public()))}}
	}
	lastWeek := now.AddDate(0, 0, -7)
	expired, renewed, foreign := leaf(listed, lastWeek, yesterday()), leaf(listed, now.Add(-time.Hour), tomorrow()), leaf(other, lastWeek, tomorrow())
	shifted, rooted := chain.TLSTrust{TimeShift: 48 * time.Hour}, chain.TLSTrust{Roots: []*x509.Certificate{other.Certificate}}
	for name, c := range map[string]struct {
		trust  chain.TLSTrust
		shown  session
		passes bool
	}{
		"expired":                {chain.TLSTrust{}, expired, false},
		"expired, shifted":       {shifted, expired, true},
		"expired, shifted a bit": {chain.TLSTrust{TimeShift: time.Hour}, expired, false},
		"renewed, shifted":       {shifted, renewed, true},
		"foreign, shifted":       {shifted, foreign, false},
		"foreign, with its root": {rooted, foreign, true},
		"renewed, with a root":   {rooted, renewed, true},
		"expired, with a root":   {rooted, expired, false},
	} {
		m := member{Peer{TLSRoots: []*x509.Certificate{listed.Certificate}}, c.trust}
		if err := m.checkCertificate(c.shown, x509.ExtKeyUsageServerAuth); (err == nil) != c.passes {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
