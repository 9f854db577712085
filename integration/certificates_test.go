package integration

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"

	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/devnet/traffic"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// The tests follow docs/certificates.md.

func TestEveryCertificateIsRotatedUnderLoad(t *testing.T) {
	r := newRotation(t, devnet.Options{Topology: "1x4x1"})
	r.trustTLS(first, second)
	r.start()
	r.addPeer(nil)
	r.loadAll()
	r.checkGetsOn()
	original := r.topology()

	// The same CAs renew everything, with no update. A restart makes one node shake hands with all.
	for _, a := range r.authorities {
		a.renewTLS(a.first)
		a.renewEnrolments(a.first)
	}
	r.checkShowNewTLS()
	r.restart(r.Nodes[1])
	r.restartPeer()
	r.checkGetsOn()
	if sequence := r.audit.Config().Sequence(); sequence != 0 {
		t.Fatalf("renewal took %d config updates", sequence)
	}

	// New CAs join the old ones, and then issue every TLS certificate.
	says(t, r.changeCAs(first, second), "add TLS CA tlsca.second.orderer4 of Orderer4MSP", "add CA ca.second.org1 of Org1MSP")
	r.checkSignedUpdate(r.Nodes[0])
	for _, a := range r.authorities {
		a.renewTLS(a.second)
	}
	r.checkShowNewTLS()

	// One node at a time gets a new enrolment key. The first has never been restarted, and goes last.
	for _, node := range slices.Backward(r.Nodes) {
		a, home := r.homeOf(node)
		a.enrolAfresh(home)
		r.prepare("--topology", r.planIdentities(node))
		via := r.Nodes[(slices.Index(r.Nodes, node)+1)%len(r.Nodes)]
		says(t, r.run(append(r.online("submit", updateFile), "--orderer", via.Address)...), inForce, "a certificate for a new key")
		r.restart(node)
		r.checkGetsOn()
	}

	// So does everybody else, and then the old CAs go.
	for _, a := range r.authorities {
		for _, member := range a.members() {
			if filepath.Base(filepath.Dir(member)) != "orderers" {
				a.enrolAfresh(member)
			}
		}
	}
	r.restartPeer()
	r.moveLoad()
	says(t, r.changeCAs(second), "remove TLS CA tlsca.orderer1 of Orderer1MSP", "remove CA ca.org1 of Org1MSP")
	r.checkGetsOn()
	for i, node := range r.topology().Nodes() {
		if was := original.Nodes()[i]; node.ID != was.ID || original.NodeByKey(node.PublicKey) != nil {
			t.Errorf("node %s went from ID %d to %d, or kept its key", node.Name, was.ID, node.ID)
		}
	}
	r.finish()
}

func TestTLSCAInUseCannotBeDropped(t *testing.T) {
	r := newRotation(t, devnet.Options{Topology: "1x1x3"})
	a := r.authorities[0]
	r.trustTLS(first, second)
	// These nodes would go on, but nobody who goes by the config could reach them.
	r.configure(fmt.Sprintf("  Cluster: {RootCAs: [%q]}\n", r.Path(r.Manifest.TLSCA)), "")
	r.start()
	plan := r.plan(fmt.Sprintf("Organizations: [{ID: %s, MSPDir: %q}]\n", a.mspID, filepath.Join(a.dir, "msp")))
	a.write(a.sole(a.dir, "msp/tlscacerts/*"), "CERTIFICATE", a.second.TLSCA.Certificate.Raw)
	r.prepare("--topology", plan)
	r.refused("BAD_REQUEST", "drops a TLS CA that the certificates of 3 of the nodes depend on", "bg1-sl1-n1", "renew the nodes' TLS certificates")
	r.commit(r.Nodes, 3)

	// The same file passes once no node depends on the CA. A quorum is not enough.
	for _, node := range r.Nodes {
		r.refused("BAD_REQUEST", node.Name)
		_, home := r.homeOf(node)
		a.reissue(a.second.TLSCA, filepath.Join(home, "tls/server.crt"), filepath.Join(home, "tls/server.key"))
	}
	says(t, r.submit(), inForce)
	r.commit(r.Nodes, 3)
	r.checkLedgers()
}

func TestNetworkComesBackAfterAllCertificatesExpired(t *testing.T) {
	const noExpirationChecks = "  Authentication: {NoExpirationChecks: true}\n"
	r := newRotation(t, devnet.Options{Topology: "1x4x1", Issued: time.Now().AddDate(-11, 0, 0)})

	// The channel's past is played with a time shift, as Fabric's own procedure would use it.
	r.configure(noExpirationChecks, "    TLSHandshakeTimeShift: 20000h\n")
	r.TLSTimeShift = 20000 * time.Hour
	r.reconnect()
	r.start()
	r.commit(r.Nodes, 8)
	must(t, r.Stop())
	r.TLSTimeShift = 0

	// Without it the nodes start, say what is wrong, and refuse each other.
	r.configure("", "")
	for _, node := range r.Nodes {
		must(t, os.Remove(node.LogPath()))
		must(t, node.Start())
	}
	for _, text := range []string{
		"The enrolment certificate expired at", "The tls certificate expired at", "certificate has expired",
		`The TLS CA "tlsca.orderer2" of MSP "Orderer2MSP" in channel demo expired at`,
	} {
		awaitLog(r.ctx, t, r.Nodes[0].LogPath(), text)
	}
	r.checkExpiryMetric(r.Nodes[0], first)
	must(t, r.Stop())

	// Steps 1 and 2: TLS certificates from new CAs, which the nodes are told to trust.
	for _, a := range r.authorities {
		a.renewTLS(a.second)
	}
	r.trustTLS(second)
	r.configure(noExpirationChecks+fmt.Sprintf("  Cluster: {RootCAs: [%q]}\n", r.Path(r.Manifest.TLSCA)), "")
	r.start()

	// Steps 3 and 4: the expired admins add the new CAs, which renew every enrolment.
	r.changeCAs(first, second)
	r.checkGetsOn()
	for _, a := range r.authorities {
		a.renewEnrolments(a.second)
	}
	r.moveLoad()

	// The peer accepts blocks that are signed under expired certificates.
	overrides := map[string]string{}
	for _, node := range r.Nodes {
		overrides[node.Address] = node.Address
	}
	r.addPeer(overrides)
	r.checkGetsOn()

	// Steps 5 and 6: the config forgets all that has expired, and the settings go.
	r.change("--topology", r.planIdentities(r.Nodes...))
	r.changeCAs(second)
	r.checkGetsOn()
	r.configure("", "")
	for _, node := range r.Nodes {
		must(t, os.Remove(node.LogPath()))
		r.restart(node)
	}
	r.checkGetsOn()
	r.finish()
	r.checkExpiryMetric(r.Nodes[0], second)
	for _, node := range r.Nodes {
		if log := r.authorities[0].read(node.LogPath()); bytes.Contains(log, []byte("xpired")) {
			t.Errorf("node %s still speaks of expiry:\n%s", node.Name, log)
		}
	}
}

// rotation is an operator who has every organisation's CAs at hand.
type rotation struct {
	*operator
	// authorities has the orderer organisations, and then the application's.
	authorities []*authority
	settings    map[*devnet.Node]string
}

// generation picks the old or the new CAs of an organisation.
type generation func(*authority) *netgen.Org

func first(a *authority) *netgen.Org  { return a.first }
func second(a *authority) *netgen.Org { return a.second }

func newRotation(t *testing.T, options devnet.Options) *rotation {
	r := &rotation{operator: &operator{network: openNetwork(t, options)}, settings: map[*devnet.Node]string{}}
	for _, admin := range append(slices.Clone(r.Manifest.OrdererAdmins), r.Manifest.Admin) {
		r.authorities = append(r.authorities, newAuthority(t, admin.MSPID, r.Path(admin.MSP)))
	}
	for _, node := range r.Nodes {
		r.settings[node] = string(r.authorities[0].read(filepath.Join(node.Dir(), "orderer.yaml")))
	}
	return r
}

// configure gives each node its first orderer.yaml, with more lines under General and under each TLS.
func (r *rotation) configure(general, eachTLS string) {
	for node, text := range r.settings {
		text = strings.NewReplacer("General:\n", "General:\n"+general, "  TLS:\n", "  TLS:\n"+eachTLS).Replace(text)
		must(r.tb, os.WriteFile(filepath.Join(node.Dir(), "orderer.yaml"), []byte(text), 0o644))
	}
}

// trustTLS sets the CAs that clients, and the admin ports, accept.
func (r *rotation) trustTLS(generations ...generation) {
	var bundle []byte
	for _, a := range r.authorities {
		for _, pick := range generations {
			bundle = append(bundle, pick(a).TLSCA.PEM...)
		}
	}
	must(r.tb, os.WriteFile(r.Path(r.Manifest.TLSCA), bundle, 0o644))
	r.reconnect()
}

// reconnect makes the test's client read its files again.
func (r *rotation) reconnect() {
	must(r.tb, r.client.Close())
	client, err := r.Connect()
	must(r.tb, err)
	r.client = client
}

// loadAll sends to every node, so that each holds transactions when its turn comes.
func (r *rotation) loadAll() {
	for _, node := range r.Nodes {
		r.loads = append(r.loads, r.load(&traffic.Stream{Conns: []*traffic.Conn{r.conn(node)}, Interval: 250 * time.Millisecond}))
	}
}

// moveLoad goes on with the client's present certificates.
func (r *rotation) moveLoad() {
	for _, load := range r.loads {
		must(r.tb, load.Finish())
	}
	r.follow(func() bool { return r.audit.Missing() == 0 })
	r.loads = nil
	r.reconnect()
	r.loadAll()
}

func (r *rotation) addPeer(overrides map[string]string) {
	if os.Getenv("FABRIC_BIN") == "" {
		r.tb.Log("set FABRIC_BIN to have a stock peer follow")
		return
	}
	r.peer = r.joinPeer(overrides)
}

// restartPeer is how a stock peer takes up its own new certificates.
func (r *rotation) restartPeer() {
	if r.peer != nil {
		r.peer.process.Kill()
		r.peer.startPeer()
	}
}

func (r *rotation) restart(node *devnet.Node) {
	r.tb.Helper()
	must(r.tb, node.Stop())
	r.start()
}

func (r *rotation) homeOf(node *devnet.Node) (*authority, string) {
	a := r.authorities[r.organisation(node)-1]
	return a, a.sole(a.dir, "orderers", node.Name+".*")
}

func (r *rotation) plan(text string) string {
	must(r.tb, os.WriteFile(r.Path("topology.yaml"), []byte(text), 0o644))
	return "topology.yaml"
}

// changeCAs leaves just these CAs in every organisation's MSP folder, and puts the folders in the config.
func (r *rotation) changeCAs(generations ...generation) string {
	r.tb.Helper()
	text := "Organizations:\n"
	for _, a := range r.authorities {
		var orgs []*netgen.Org
		for _, pick := range generations {
			orgs = append(orgs, pick(a))
		}
		a.trust(orgs...)
		text += fmt.Sprintf("- {ID: %s, MSPDir: %q}\n", a.mspID, filepath.Join(a.dir, "msp"))
	}
	r.prepare("--topology", r.plan(text))
	r.run("config", "sign", updateFile, "--block", configBlock, "--msp-id", r.Manifest.Admin.MSPID, "--msp", r.Manifest.Admin.MSP)
	text = r.submit()
	says(r.tb, text, inForce)
	return text
}

// planIdentities lists the enrolment certificates that nodes of the one group have on disk.
func (r *rotation) planIdentities(nodes ...*devnet.Node) string {
	text := "Groups:\n- Name: bg1\n  Superleaves:\n"
	for _, node := range nodes {
		a, home := r.homeOf(node)
		text += fmt.Sprintf("  - {Name: %s, Nodes: [{Name: %s, Identity: %q}]}\n", node.Superleaf, node.Name, a.enrolmentFile(home))
	}
	return r.plan(text)
}

// checkGetsOn proves that every stream, every node and the peer get past the present block.
func (r *rotation) checkGetsOn() {
	r.tb.Helper()
	r.checkShape("bg1:1111")
	for _, node := range r.Nodes {
		r.awaitHeight(node, r.audit.Height())
	}
}

// checkShowNewTLS proves that each port of each node shows the certificate that is on disk.
func (r *rotation) checkShowNewTLS() {
	r.tb.Helper()
	config, err := r.TLSConfig(r.Manifest.OrdererAdmins[0])
	must(r.tb, err)
	for _, node := range r.Nodes {
		a, home := r.homeOf(node)
		for _, address := range []string{node.Address, node.Admin} {
			conn, err := tls.Dial("tcp", address, config)
			must(r.tb, err)
			if !conn.ConnectionState().PeerCertificates[0].Equal(a.certificate(filepath.Join(home, "tls/server.crt"))) {
				r.tb.Errorf("node %s shows an old certificate at %s", node.Name, address)
			}
			_ = conn.Close()
		}
	}
}

// checkSignedUpdate proves that a node signed the next config block under the
// enrolment certificate that is on disk, and that all have the block.
func (r *rotation) checkSignedUpdate(node *devnet.Node) {
	r.tb.Helper()
	var last *common.Block
	sequence := r.audit.Config().Sequence()
	must(r.tb, r.audit.Follow(r.ctx, r.conn(node), func() bool { return r.audit.Config().Sequence() > sequence }, func(block *common.Block) error {
		last = block
		return nil
	}))
	if a, home := r.homeOf(node); !bytes.Contains(last.Data.Data[0], a.read(a.enrolmentFile(home))) {
		r.tb.Errorf("node %s did not take up its renewed enrolment certificate", node.Name)
	}
	r.checkGetsOn()
}

// checkExpiryMetric proves that all of a node's certificates end with the first of these CAs, as far as its metric says.
func (r *rotation) checkExpiryMetric(node *devnet.Node, pick generation) {
	r.tb.Helper()
	end := float64(pick(r.authorities[0]).CA.Certificate.NotAfter.Unix())
	await(r.ctx, r.tb, func() error {
		response, err := http.Get("http://" + node.Operations + "/metrics")
		if err != nil {
			return err
		}
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		for _, role := range []string{"tls", "admin", "enrolment", "channel_ca", "channel_tls_ca"} {
			if line := fmt.Sprintf("certificate_expiration_timestamp_seconds{role=%q} %g\n", role, end); !bytes.Contains(text, []byte(line)) {
				return fmt.Errorf("the metrics lack %q", line)
			}
		}
		return err
	})
}
