package traffic

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"net"
	"strings"
	"testing"

	"github.com/hyperledger/fabric-protos-go-apiv2/common"
	"github.com/hyperledger/fabric-protos-go-apiv2/orderer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/protobuf/proto"

	"github.com/rcanopus/rcanopus/chain"
	"github.com/rcanopus/rcanopus/internal/envelope"
	"github.com/rcanopus/rcanopus/internal/netgen"
)

// The tests of real processes rest on the audit, so these show that it can fail.

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// forge makes blocks of one stream's transactions, as four superleaves would.
type forge struct {
	*netgen.Network
	t      *testing.T
	audit  *Audit
	stream *Stream
}

func newForge(t *testing.T, conns int) *forge {
	network, err := netgen.Generate(netgen.Spec{Shape: [][]int{{1, 1, 1, 1}}})
	must(t, err)
	f := &forge{Network: network, t: t, stream: &Stream{id: streamID{1}}}
	for range conns {
		f.stream.Conns = append(f.stream.Conns, &Conn{})
	}
	f.audit, err = NewAudit(network.Genesis)
	must(t, err)
	f.audit.Expect(&Load{Streams: []*Stream{f.stream}})
	return f
}

// next makes the block that follows the audited ones.
func (f *forge) next(indexes ...uint64) *common.Block {
	var transactions [][]byte
	for _, index := range indexes {
		signed, err := envelope.New(f.Client.Signer, common.HeaderType_MESSAGE, f.Channel, binary.BigEndian.AppendUint64(f.stream.id[:], index))
		must(f.t, err)
		raw, err := proto.Marshal(signed)
		must(f.t, err)
		transactions = append(transactions, raw)
	}
	return f.sign(chain.NewBlock(f.audit.Height(), f.audit.Head(), transactions), 2)
}

func (f *forge) sign(block *common.Block, signers int) *common.Block {
	value := chain.MetadataValue(0, nil)
	var signatures []*common.MetadataSignature
	for _, node := range f.Nodes[:signers] {
		header := chain.SignatureHeader(node.Signer.Serialize())
		signature, err := node.Signer.Sign(chain.SignedBytes(value, header, block.Header))
		must(f.t, err)
		signatures = append(signatures, &common.MetadataSignature{SignatureHeader: header, Signature: signature})
	}
	chain.SetMetadata(block, 0, value, signatures)
	return block
}

func TestAuditRefuses(t *testing.T) {
	for wanted, bad := range map[string]func(*forge) *common.Block{
		"is already in block 1":     func(f *forge) *common.Block { return f.next(1) },
		"came before transaction 2": func(f *forge) *common.Block { return f.next(3, 2) },
		"BlockValidation":           func(f *forge) *common.Block { return f.sign(f.next(2), 1) },
		"must follow": func(f *forge) *common.Block {
			return f.sign(chain.NewBlock(2, []byte("other"), f.next(2).Data.Data), 2)
		},
		"it has number 3": func(f *forge) *common.Block { return f.sign(chain.NewBlock(3, f.audit.Head(), f.next(2).Data.Data), 2) },
		"hash": func(f *forge) *common.Block {
			block := f.next(2)
			block.Data = f.next(2).Data
			return block
		},
	} {
		f := newForge(t, 1)
		must(t, f.audit.Add(f.next(0, 1)))
		if err := f.audit.Add(bad(f)); err == nil || !strings.Contains(err.Error(), wanted) {
			t.Errorf("want an error that says %q, got %v", wanted, err)
		}
	}
}

func TestAuditCountsWhatIsMissingFromAStreamThatMoved(t *testing.T) {
	f := newForge(t, 2)
	f.stream.acknowledged.Store(3)
	must(t, f.audit.Add(f.next(0, 2)))
	if f.audit.Committed(f.stream) != 1 || f.audit.Missing() != 2 {
		t.Errorf("with a gap, %d are committed and %d missing", f.audit.Committed(f.stream), f.audit.Missing())
	}
	must(t, f.audit.Add(f.next(1)))
	if f.audit.Committed(f.stream) != 3 || f.audit.Missing() != 0 {
		t.Errorf("with the gap filled, %d are committed and %d missing", f.audit.Committed(f.stream), f.audit.Missing())
	}
}

// ledger serves its blocks from the first, whatever is asked.
type ledger struct {
	orderer.UnimplementedAtomicBroadcastServer
	blocks []*common.Block
}

func (l *ledger) Deliver(stream orderer.AtomicBroadcast_DeliverServer) error {
	for _, block := range l.blocks {
		if err := stream.Send(&orderer.DeliverResponse{Type: &orderer.DeliverResponse_Block{Block: block}}); err != nil {
			return err
		}
	}
	return nil
}

func (f *forge) serve(blocks ...*common.Block) *Conn {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(f.t, err)
	server := grpc.NewServer(grpc.Creds(credentials.NewServerTLSFromCert(&f.Nodes[0].TLS)))
	orderer.RegisterAtomicBroadcastServer(server, &ledger{blocks: blocks})
	go func() { _ = server.Serve(listener) }() // It ends with Stop.
	f.t.Cleanup(server.Stop)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(f.TLSCAs())
	client, err := Dial(f.Channel, f.Client.Signer, &tls.Config{RootCAs: roots}, []Endpoint{{"one", listener.Addr().String()}})
	must(f.t, err)
	f.t.Cleanup(func() { _ = client.Close() })
	return client.Conns[0]
}

func TestCompareFindsAFork(t *testing.T) {
	f := newForge(t, 1)
	audited, other := f.next(0), f.next(0)
	must(t, f.audit.Add(audited))
	same := f.serve(f.Genesis, audited)
	must(t, f.audit.Compare(t.Context(), same))
	if err := f.audit.Compare(t.Context(), same, f.serve(f.Genesis, other)); !errors.Is(err, errFork) {
		t.Errorf("two signed blocks at one height gave %v", err)
	}
	if f.audit.Compare(t.Context(), f.serve(f.Genesis, f.sign(proto.CloneOf(audited), 1))) == nil {
		t.Error("a copy with too few signatures passed")
	}
}
