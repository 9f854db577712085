package integration

import (
	"archive/zip"
	"encoding/hex"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/consensus/topology"
	"github.com/rcanopus/rcanopus/internal/devnet"
	"github.com/rcanopus/rcanopus/internal/fabrictest"
)

const (
	storedDir = "testdata/stored"
	// headFile holds the hash of a stored network's last block.
	headFile = "head"
	// storedBasePort is below the ports that tests reserve, since a stored channel config fixes it.
	storedBasePort = 9840
)

var storeAs = flag.String("store", "", "write "+storedDir+"/NAME.zip with this version")

// Each archive is a devnet's folder as an earlier version left it.
func TestStoredNetworksGoOn(t *testing.T) {
	if *storeAs != "" {
		storeNetwork(t, filepath.Join(storedDir, *storeAs+".zip"))
	}
	archives, err := filepath.Glob(filepath.Join(storedDir, "*.zip"))
	if len(archives) == 0 {
		t.Fatalf("%s has no archive (%v)", storedDir, err)
	}
	for _, path := range archives {
		t.Run(filepath.Base(path), func(t *testing.T) {
			archive, err := zip.OpenReader(path)
			must(t, err)
			defer archive.Close()
			dir := keptDir(t)
			must(t, os.CopyFS(dir, archive))
			head, err := os.ReadFile(filepath.Join(dir, headFile))
			must(t, err)

			n := openNetworkAt(t, devnet.Options{Dir: dir})
			n.start()
			var last *common.Block
			height := n.height(n.Nodes[0])
			must(t, n.audit.Follow(n.ctx, n.client.Conns[0], func() bool { return n.audit.Height() == height }, func(block *common.Block) error {
				last = block
				return nil
			}))
			if found := hex.EncodeToString(n.audit.Head()); found != string(head) || n.audit.Config().Sequence() != 1 {
				t.Fatalf("the ledger ends at %s under config %d, want %s under config 1", found, n.audit.Config().Sequence(), head)
			}

			// A transaction from before the upgrade is still known, so it makes no second block.
			var old common.Envelope
			must(t, proto.Unmarshal(last.Data.Data[0], &old))
			goOn := func() {
				n.rawClient(len(n.Nodes)-1).Submit(t, &old, common.Status_SUCCESS)
				n.checkIdle()
				n.commit(n.Nodes, 20)
				n.checkLedgers()
			}
			goOn()

			if n.topology().Protocol() == topology.Protocol1 {
				o := &operator{network: n}
				o.prepare("--upgrade")
				o.submitUpgrade()
			}
			must(t, n.Stop())
			n.start()
			goOn()
		})
	}
}

// storeNetwork keeps a config update, a snapshot in each log, and entries after it.
func storeNetwork(t *testing.T, path string) {
	// A low cap brings the first snapshot down to 1 MiB of log.
	tuning := topology.DefaultTuning()
	tuning.PendingBytes = 64 << 10
	n := openNetworkAt(t, devnet.Options{Dir: keptDir(t), Topology: "1x4x1", BasePort: storedBasePort, ValidYears: 200, Tuning: tuning})
	n.start()
	signer := func(identity devnet.Identity) chain.Signer {
		loaded, err := n.Signer(identity)
		must(t, err)
		return loaded
	}
	var admins []chain.Signer
	for _, admin := range n.Manifest.OrdererAdmins {
		admins = append(admins, signer(admin))
	}
	n.commit(n.Nodes, 4)
	update := fabrictest.ComputeUpdate(t, n.Manifest.Channel, n.audit.Config().Proto(), fabrictest.SetBatchTimeout("3s"))
	client := n.rawClient(0)
	client.Submit(t, fabrictest.UpdateDraft(t, update, admins...).Sign(t), common.Status_SUCCESS)
	n.follow(func() bool { return n.audit.Config().Sequence() == 1 })
	for range 3 {
		// These fill the logs, and compress to nothing.
		client.Submit(t, fabrictest.Transaction(t, signer(n.Manifest.Client), n.Manifest.Channel, make([]byte, 400<<10)), common.Status_SUCCESS)
		n.commit(n.Nodes[:1], 1)
	}
	n.commit(n.Nodes, 4)
	n.checkLedgers()
	must(t, n.Stop())

	for _, node := range n.Nodes {
		must(t, os.Remove(node.LogPath()))
	}
	must(t, os.Remove(n.ManifestPath()))
	must(t, os.WriteFile(n.Path(headFile), hex.AppendEncode(nil, n.audit.Head()), 0o644))
	// An archive is never replaced: it stands for data that users have.
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	must(t, err)
	archive := zip.NewWriter(file)
	must(t, errors.Join(archive.AddFS(os.DirFS(n.Dir)), archive.Close(), file.Close()))
}

func (n *network) rawClient(node int) *fabrictest.Client {
	config, err := n.TLSConfig(n.Manifest.Client)
	must(n.tb, err)
	return fabrictest.Dial(n.tb, n.Nodes[node].Address, credentials.NewTLS(config))
}

// leftBehind opens the list of nodes for which an upgrade is refused.
const leftBehind = "would leave members behind"

// submitUpgrade sends the prepared upgrade, and again while a busy machine keeps a node from answering in time.
func (o *operator) submitUpgrade() {
	o.tb.Helper()
	await(o.ctx, o.tb, func() error {
		_, err := o.try(o.online("submit", updateFile)...)
		if err != nil {
			says(o.tb, err.Error(), leftBehind)
		}
		return err
	})
	o.checkProtocol(topology.Protocol2)
}

// checkProtocol audits the first node's blocks so far, and proves that they leave the channel on a protocol.
func (n *network) checkProtocol(wanted topology.Protocol) {
	n.tb.Helper()
	height := n.height(n.Nodes[0])
	n.follow(func() bool { return n.audit.Height() >= height })
	if protocol := n.topology().Protocol(); protocol != wanted {
		n.tb.Fatalf("the channel runs protocol %d, want %d", protocol, wanted)
	}
}
